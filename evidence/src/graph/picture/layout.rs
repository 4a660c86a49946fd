//! Columns from the artifact to the environments, with the packages in a list below.

use super::{Item, Picture, Shelf};

pub(super) const MARGIN: f64 = 20.0;
pub(super) const BOX_HEIGHT: f64 = 40.0;
pub(super) const CHARACTER_WIDTH: f64 = 7.3;
const ROW_GAP: f64 = 10.0;
const COLUMN_GAP: f64 = 90.0;
const MAX_ARC: f64 = 80.0;

/// A box, or a lane that is kept clear for an arrow that crosses a column.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Slot {
    pub left: f64,
    pub width: f64,
    pub middle: f64,
    height: f64,
    column: usize,
}

#[derive(Debug)]
pub(super) struct Layout {
    /// The picture's boxes, and then the lanes.
    pub slots: Vec<Slot>,
    /// The slots that each arrow passes, its ends included.
    routes: Vec<Vec<usize>>,
    pub width: f64,
    pub height: f64,
}

impl Layout {
    pub fn of(picture: &Picture) -> Self {
        let mut shelves: Vec<Shelf> = picture.boxes.iter().map(|item| item.shelf).collect();
        shelves.dedup();
        shelves.retain(|&shelf| shelf != Shelf::Package);
        let slot = |item: &Item| Slot {
            column: shelves.iter().position(|&shelf| shelf == item.shelf).unwrap_or(1),
            width: text_width(&item.title).max(text_width(&item.detail) * 0.92) + 22.0,
            height: BOX_HEIGHT,
            ..Slot::default()
        };
        let mut slots: Vec<Slot> = picture.boxes.iter().map(slot).collect();
        let mut routes = Vec::new();
        let mut sources = vec![Vec::new(); slots.len()];
        for &(from, to, _) in &picture.arrows {
            let mut route = vec![from];
            for column in slots[from].column + 1..slots[to].column {
                route.push(slots.len());
                slots.push(Slot { column, height: 4.0, ..Slot::default() });
                sources.push(Vec::new());
            }
            route.push(to);
            for pair in route.windows(2).filter(|pair| slots[pair[0]].column < slots[pair[1]].column) {
                sources[pair[1]].push(pair[0]);
            }
            routes.push(route);
        }

        let is_package = |at: &usize| picture.boxes.get(*at).is_some_and(|item| item.shelf == Shelf::Package);
        let (packages, rest): (Vec<usize>, Vec<usize>) = (0..slots.len()).partition(is_package);
        let mut columns = vec![Vec::new(); shelves.len().max(2)];
        rest.into_iter().for_each(|at| columns[slots[at].column].push(at));
        let band = columns[1..].iter().map(|column| stack_height(column, &slots)).fold(0.0, f64::max);
        let bottom =
            stack(&packages, MARGIN + band + if band > 0.0 { 2.0 * ROW_GAP } else { 0.0 }, &mut slots);
        let band = if band > 0.0 { band } else { (bottom - MARGIN).max(BOX_HEIGHT + ROW_GAP) };

        let mut left = MARGIN;
        for (index, column) in columns.iter_mut().enumerate() {
            // Each slot goes beside those that point at it, which keeps most arrows from crossing.
            let pull = |at: &usize| {
                sources[*at].iter().map(|&source| slots[source].middle).sum::<f64>()
                    / sources[*at].len().max(1) as f64
            };
            column.sort_by_cached_key(|at| pull(at) as i64);
            stack(column, MARGIN + (band - stack_height(column, &slots)) / 2.0, &mut slots);
            let width = column.iter().map(|&at| slots[at].width).fold(0.0, f64::max);
            column.iter().for_each(|&at| (slots[at].left, slots[at].width) = (left, width));
            if index == 1 {
                let width = packages.iter().map(|&at| slots[at].width).fold(0.0, f64::max);
                packages.iter().for_each(|&at| (slots[at].left, slots[at].width) = (left, width));
            }
            left += width + COLUMN_GAP;
        }
        let edge = |far: fn(&Slot) -> f64| slots.iter().map(far).fold(0.0, f64::max);
        let (width, height) =
            (edge(|slot| slot.left + slot.width), edge(|slot| slot.middle + slot.height / 2.0));
        Self { slots, routes, width: width + MAX_ARC, height: height + MARGIN }
    }

    /// The SVG path of each arrow, in the picture's order. `shift` parts arrows that join the same boxes.
    pub fn path(&self, arrow: usize, shift: f64) -> String {
        let mut path = String::new();
        for pair in self.routes[arrow].windows(2) {
            let (from, to) = (self.slots[pair[0]], self.slots[pair[1]]);
            let (x1, y1, y2) = (from.left + from.width, from.middle + shift, to.middle + shift);
            path += &format!("{}{x1:.0} {y1:.0}", if path.is_empty() { 'M' } else { 'L' });
            path += &if from.column == to.column {
                // An arc beside the column. It leaves low and arrives high, so a cycle shows as two.
                let x2 = to.left + to.width;
                let (reach, y2) = (x1.max(x2) + (24.0 + (y2 - y1).abs() / 8.0).min(MAX_ARC), y2 - 12.0);
                format!("C{reach:.0} {y1:.0} {reach:.0} {y2:.0} {x2:.0} {y2:.0}")
            } else {
                let (x2, bend) = (to.left, COLUMN_GAP * 0.6);
                format!("C{:.0} {y1:.0} {:.0} {y2:.0} {x2:.0} {y2:.0}", x1 + bend, x2 - bend)
            };
        }
        path
    }
}

/// In a monospace font, East Asian characters and emoji take two cells.
pub(super) fn text_width(text: &str) -> f64 {
    text.chars().map(|character| if character < '\u{2E80}' { 1.0 } else { 2.0 }).sum::<f64>()
        * CHARACTER_WIDTH
}

fn stack_height(column: &[usize], slots: &[Slot]) -> f64 {
    column.iter().map(|&at| slots[at].height + ROW_GAP).sum()
}

/// Gives where the stack ends.
fn stack(column: &[usize], top: f64, slots: &mut [Slot]) -> f64 {
    column.iter().fold(top, |top, &at| {
        slots[at].middle = top + slots[at].height / 2.0;
        top + slots[at].height + ROW_GAP
    })
}
