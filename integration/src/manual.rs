//! The commands and the output that a page of the manual prints.

/// A Markdown page, or a part of one.
#[derive(Debug, Clone, Copy)]
pub struct Page(pub &'static str);

impl Page {
    pub fn section(self, heading: &str) -> Self {
        let (_, rest) = self.0.split_once(&format!("\n## {heading}\n")).expect(heading);
        Self(rest.split("\n## ").next().unwrap())
    }

    /// The fenced blocks that are in this language.
    pub fn blocks(self, language: &str) -> Vec<&'static str> {
        let fenced = self.0.split("```").skip(1).step_by(2);
        fenced.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
    }

    /// Checks that each line of its `text` blocks was printed, as far as any ellipsis.
    #[track_caller]
    pub fn assert_shows(self, printed: &str) {
        for line in self.blocks("text").concat().lines() {
            let shown = line.split('…').next().unwrap();
            assert!(printed.contains(shown), "the page shows {shown:?}, but it printed:\n{printed}");
        }
    }
}
