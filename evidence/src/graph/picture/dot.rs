//! For Graphviz.

use super::{Picture, Stroke};

impl Picture {
    pub fn to_dot(&self) -> String {
        let mut dot = format!(
            "digraph evidence {{\n  rankdir=LR;\n  fontname=monospace;\n  label=\"{}\";\n  \
             node [shape=box, style=\"rounded,filled\", fontname=monospace];\n  edge [fontname=monospace];\n",
            self.caption
        );
        for (index, item) in self.boxes.iter().enumerate() {
            let (title, detail, fill) = (escaped(&item.title), escaped(&item.detail), item.shelf.fill());
            dot += &format!("  n{index} [label=\"{title}\\n{detail}\", fillcolor=\"{fill}\"];\n");
        }
        for &(from, to, stroke) in &self.arrows {
            let label = if stroke == Stroke::Contains { "" } else { stroke.words() };
            let (colour, (style, _)) = (stroke.colour(), stroke.pattern());
            dot += &format!("  n{from} -> n{to} [label=\"{label}\", color=\"{colour}\", style={style}];\n");
        }
        dot + "}\n"
    }
}

/// In a label Graphviz expands both backslash sequences and HTML entities.
fn escaped(text: &str) -> String {
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}
