//! One line of progress, for a person at a terminal.

use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, MutexGuard, Once, PoisonError};
use std::time::{Duration, Instant};

use execproof_evidence::text::{printable, shortened};

use crate::time::rough;

const ERASE_LINE: &str = "\r\x1b[K";
/// Work that ends sooner needs no word.
const PATIENCE: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(250);
/// With the time, this fits in 80 columns. Of a line that wraps, only the end would be erased.
const MAX_CHARACTERS: usize = 68;

static SCREEN: Mutex<Screen> = Mutex::new(Screen { work: None, is_drawn: false, is_mid_line: false });

/// Says what the command is busy with, and for how long, until it is dropped. While one lives, others
/// say nothing, so a step does not hide the progress of the whole.
#[derive(Debug)]
pub struct StatusLine {
    has_screen: bool,
}

impl StatusLine {
    pub fn new(text: &str) -> Self {
        static TICKER: Once = Once::new();
        let mut screen = screen();
        let can_erase =
            io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
        let has_screen = can_erase && screen.work.is_none();
        if has_screen {
            screen.work = Some((text.to_owned(), Instant::now()));
            // A thread, since most long work is one call that never yields. Without it there is only less to see.
            TICKER.call_once(|| drop(std::thread::Builder::new().spawn(tick)));
        }
        Self { has_screen }
    }

    /// Changes the text. It appears once the work has taken a while.
    pub fn set(&mut self, text: &str) {
        if self.has_screen
            && let Some((shown, _)) = &mut screen().work
        {
            text.clone_into(shown);
        }
    }

    /// Changes the text, and draws it now.
    pub fn show(&mut self, text: &str) {
        self.set(text);
        if self.has_screen {
            screen().draw();
        }
    }
}

impl Drop for StatusLine {
    fn drop(&mut self) {
        if self.has_screen {
            let mut screen = screen();
            screen.erase();
            screen.work = None;
        }
    }
}

/// Runs `work` under a line of progress.
pub fn busy<T>(text: &str, work: impl FnOnce() -> T) -> T {
    let _line = StatusLine::new(text);
    work()
}

/// Runs `write` with the line out of its way. `ends_mid_line` keeps it away, where it would erase a part of
/// the output.
pub(super) fn aside<T>(ends_mid_line: Option<bool>, write: impl FnOnce() -> T) -> T {
    let mut screen = screen();
    screen.erase();
    screen.is_mid_line = ends_mid_line.unwrap_or(screen.is_mid_line);
    write()
}

#[derive(Debug)]
struct Screen {
    /// What is going on, and since when.
    work: Option<(String, Instant)>,
    is_drawn: bool,
    is_mid_line: bool,
}

impl Screen {
    fn draw(&mut self) {
        let Some((text, started)) = self.work.as_ref().filter(|_| !self.is_mid_line) else { return };
        let elapsed = started.elapsed();
        let time = if elapsed < PATIENCE { String::new() } else { format!(" ({})", rough(elapsed)) };
        let line = format!("{ERASE_LINE}{}{time}", shortened(&printable(text), MAX_CHARACTERS));
        // There is nowhere left to report a failure.
        let _ = io::stderr().write_all(line.as_bytes());
        self.is_drawn = true;
    }

    fn erase(&mut self) {
        if std::mem::take(&mut self.is_drawn) {
            let _ = io::stderr().write_all(ERASE_LINE.as_bytes());
        }
    }
}

fn screen() -> MutexGuard<'static, Screen> {
    SCREEN.lock().unwrap_or_else(PoisonError::into_inner)
}

fn tick() {
    loop {
        std::thread::sleep(TICK);
        let mut screen = screen();
        if screen.work.as_ref().is_some_and(|(_, started)| started.elapsed() >= PATIENCE) {
            screen.draw();
        }
    }
}
