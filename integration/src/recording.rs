//! A small ETL file, written event by event as the kernel of a 64-bit Windows would.

use std::time::SystemTime;

const PROCESS: u8 = 3;
const THREAD: u8 = 5;
const PERF_INFO: u8 = 0x0F;
const TICKS_PER_SECOND: u64 = 10_000_000;
const SECONDS_FROM_1601_TO_1970: u64 = 11_644_473_600;
const BUFFER_HEADER_BYTES: usize = 72;

/// It began a minute ago, and each event comes a millisecond after the last.
#[derive(Debug)]
pub struct Recording {
    events: Vec<u8>,
    ticks: u64,
}

fn wide(text: &str) -> Vec<u8> {
    text.encode_utf16().chain([0]).flat_map(u16::to_le_bytes).collect()
}

fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

impl Recording {
    pub fn new(lost_events: u32) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let start = (now - 60 + SECONDS_FROM_1601_TO_1970) * TICKS_PER_SECOND;
        let mut header = [words(&[0; 9]), words(&[1, 1, 8, lost_events])].concat();
        header.resize(256, 0);
        header.extend([TICKS_PER_SECOND, start, 1].map(u64::to_le_bytes).concat());
        let mut recording = Self { events: Vec::new(), ticks: 0 };
        recording.kernel([0, 0, 2], &header);
        // What a merge adds: the id 9b79ee91-b5fd-41c0-a243-4248e266e9d0, and the kind 35.
        let volume = [wide(r"\Device\HarddiskVolume3\"), wide(r"C:\")].concat();
        let id = words(&[0x9B79_EE91, 0x41C0_B5FD, 0x4842_43A2, 0xD0E9_66E2]);
        recording.add(&[&words(&[0xC014_0030 + volume.len() as u32, 35, 0, 0, 0, 0]), &id, &[0; 8], &volume]);
        recording
    }

    /// Starts a process, whose one thread has the next id, and loads `file` as its program from `C:\Apps`.
    pub fn start(&mut self, process: u32, name: &str, file: &[u8], base: u64) {
        self.kernel(
            [PROCESS, 1, 4],
            &[&words(&[process, 0, process, 4, 1, 0, 0, 0, 0, 0]), name.as_bytes(), &[0]].concat(),
        );
        self.kernel([THREAD, 1, 3], &words(&[process, process + 1]));
        let field = |at: usize| u32::from_le_bytes(*file[at..].first_chunk().unwrap());
        let [timestamp, size, checksum] = [8, 80, 88].map(|at| field(field(0x3C) as usize + at));
        let facts = words(&[size, 0, process, checksum, timestamp, 0, 0, 0, 0, 0, 0, 0]);
        let path = wide(&format!(r"\Device\HarddiskVolume3\Apps\{name}"));
        self.kernel([PROCESS, 10, 3], &[&base.to_le_bytes()[..], &facts, &path].concat());
    }

    pub fn sample(&mut self, process: u32, address: u64) {
        self.kernel([PERF_INFO, 46, 2], &[&address.to_le_bytes()[..], &words(&[process + 1, 1])].concat());
    }

    /// With no padding after its one buffer.
    pub fn bytes(&self) -> Vec<u8> {
        let size = (BUFFER_HEADER_BYTES + self.events.len()) as u32;
        [&words(&[size, size, size, 0, 0, 0, 0, 0, 0, 0, 0, 0, size, 0, 0, 0, 0, 0])[..], &self.events]
            .concat()
    }

    fn kernel(&mut self, [group, opcode, version]: [u8; 3], payload: &[u8]) {
        self.ticks += TICKS_PER_SECOND / 1000;
        let ([low, high], ticks) = ((16 + payload.len() as u16).to_le_bytes(), self.ticks.to_le_bytes());
        self.add(&[&[version, 0, 0x11, 0xC0, low, high, opcode, group], &ticks, payload]);
    }

    fn add(&mut self, parts: &[&[u8]]) {
        self.events.extend(parts.concat());
        self.events.resize(self.events.len().next_multiple_of(8), 0);
    }
}
