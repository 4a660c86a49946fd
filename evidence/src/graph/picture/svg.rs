//! One file with no script, link or font of its own.

use std::collections::BTreeSet;

use super::layout::{BOX_HEIGHT, Layout, MARGIN, text_width};
use super::{Picture, Stroke};

impl Picture {
    pub fn to_svg(&self) -> String {
        let layout = Layout::of(self);
        let strokes: BTreeSet<Stroke> = self.arrows.iter().map(|arrow| arrow.2).collect();
        let mut body = String::new();
        for (index, &(_, _, stroke)) in self.arrows.iter().enumerate() {
            let shift = match stroke {
                Stroke::Contains | Stroke::Seen => 0.0,
                Stroke::Suggested => -10.0,
                Stroke::DependsOn | Stroke::Reported => 10.0,
            };
            body += &line(&layout.path(index, shift), stroke);
        }
        for (item, slot) in self.boxes.iter().zip(&layout.slots) {
            let [name, title, detail] = [&item.name, &item.title, &item.detail].map(|text| escaped(text));
            let (x, y, width, fill) =
                (slot.left, slot.middle - BOX_HEIGHT / 2.0, slot.width, item.shelf.fill());
            let baseline = if detail.is_empty() { 24 } else { 17 };
            body += &format!(
                "<g transform=\"translate({x:.0} {y:.0})\"><title>{name}</title>\
                 <rect width=\"{width:.0}\" height=\"{BOX_HEIGHT}\" rx=\"6\" fill=\"{fill}\" stroke=\"#868e96\"/>\
                 <text x=\"10\" y=\"{baseline}\" font-weight=\"bold\">{title}</text>\
                 <text x=\"10\" y=\"32\" font-size=\"11\" fill=\"#495057\">{detail}</text></g>\n"
            );
        }

        let (mut x, y) = (MARGIN, layout.height + 14.0);
        for &stroke in &strokes {
            body += &line(&format!("M{x:.0} {y:.0}h36"), stroke);
            body += &format!("<text x=\"{:.0}\" y=\"{:.0}\">{}</text>\n", x + 42.0, y + 4.0, stroke.words());
            x += 66.0 + text_width(stroke.words());
        }
        let caption = &self.caption;
        body += &format!("<text x=\"{MARGIN}\" y=\"{:.0}\" fill=\"#495057\">{caption}</text>\n", y + 28.0);

        let (width, height) =
            (layout.width.max(x).max(text_width(caption) + 2.0 * MARGIN), y + 28.0 + MARGIN);
        let markers: String = strokes.into_iter().map(marker).collect();
        format!(
            "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width:.0}\" height=\"{height:.0}\" \
             viewBox=\"0 0 {width:.0} {height:.0}\" font-family=\"monospace\" font-size=\"12\" fill=\"#212529\">\n\
             <title>{caption}</title>\n<defs>{markers}</defs>\n\
             <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n{body}</svg>\n"
        )
    }
}

fn line(path: &str, stroke: Stroke) -> String {
    let (colour, (_, dashes)) = (stroke.colour(), stroke.pattern());
    let width = if stroke < Stroke::Seen { 1.1 } else { 1.8 };
    format!(
        "<path d=\"{path}\" fill=\"none\" stroke=\"{colour}\" stroke-width=\"{width}\" \
         stroke-dasharray=\"{dashes}\" marker-end=\"url(#head{})\"/>\n",
        stroke as u8
    )
}

fn marker(stroke: Stroke) -> String {
    format!(
        "<marker id=\"head{}\" markerUnits=\"userSpaceOnUse\" markerWidth=\"8\" markerHeight=\"8\" refX=\"8\" \
         refY=\"4\" orient=\"auto\"><path d=\"M0 0L8 4L0 8z\" fill=\"{}\"/></marker>",
        stroke as u8,
        stroke.colour()
    )
}

/// Control characters are already escaped. XML forbids two more.
fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
        .replace(['\u{FFFE}', '\u{FFFF}'], "\u{FFFD}")
}
