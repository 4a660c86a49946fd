//! Aligned columns, printed a page at a time.

use execproof_evidence::text::{printable, shortened};
use unicode_width::UnicodeWidthStr;

use super::Output;

/// Longer cells are cut, except in the last column. `--json` has them whole.
const MAX_CELL_CHARACTERS: usize = 80;

#[derive(Debug)]
pub struct Table<const COLUMNS: usize> {
    /// Until the first row, so that an empty table prints nothing.
    header: Option<[&'static str; COLUMNS]>,
    /// Columns widen when a later page needs it, and never narrow.
    widths: [usize; COLUMNS],
    pending: Vec<Line<COLUMNS>>,
}

#[derive(Debug)]
enum Line<const COLUMNS: usize> {
    Row([String; COLUMNS]),
    Detail(String),
}

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(header: [&'static str; COLUMNS]) -> Self {
        Self { header: Some(header), widths: [0; COLUMNS], pending: Vec::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.header.is_some()
    }

    pub fn row(&mut self, mut cells: [String; COLUMNS]) {
        if let Some(header) = self.header.take() {
            self.row(header.map(str::to_owned));
        }
        for (cell, width) in cells.iter_mut().zip(&mut self.widths).take(COLUMNS - 1) {
            *cell = shortened(&printable(cell), MAX_CELL_CHARACTERS).into_owned();
            *width = cell.width().max(*width);
        }
        self.pending.push(Line::Row(cells));
    }

    /// An indented line under the last row.
    pub fn detail(&mut self, text: String) {
        self.pending.push(Line::Detail(text));
    }

    pub fn print(&mut self, out: &mut Output) -> anyhow::Result<()> {
        self.take_lines().into_iter().try_for_each(|line| out.line(line))
    }

    fn take_lines(&mut self) -> Vec<String> {
        let widths = self.widths;
        let pad = |(cell, width): (&String, usize)| {
            format!("{cell}{}", " ".repeat(width.saturating_sub(cell.width()) + 2))
        };
        let render = |line| match line {
            Line::Row(cells) => cells.iter().zip(widths).map(pad).collect::<String>().trim_end().to_owned(),
            Line::Detail(text) => format!("  {text}"),
        };
        self.pending.drain(..).map(render).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_by_their_width_on_screen() {
        let mut table = Table::new(["HOST", "STATE"]);
        assert!(table.take_lines().is_empty());
        table.row(["東京1".into(), "up".into()]);
        table.detail("why".into());
        table.row(["a\nbcde".into(), String::new()]);
        assert_eq!(table.take_lines(), ["HOST     STATE", "東京1    up", "  why", "a\\nbcde"]);
        table.row(["b".into(), "down".into()]);
        assert_eq!(table.take_lines(), ["b        down"]);
    }
}
