//! Config files: from the bytes that an operator pushed to the message that agents receive.

#[cfg(test)]
mod schemas;
mod signals;
#[cfg(test)]
mod tests;

use execproof_policy::yaml::{self, Reader, Remark, Section};
use execproof_proto::MAX_CONFIG_BYTES;
use execproof_proto::v1::Config;

/// Mistakes travel in an HTTP/2 header, which some clients cap at 8 KiB after percent-encoding.
const MAX_REPORT_BYTES: usize = 2500;

/// A file without mistakes. Its version is 0 until the store gives it one.
#[derive(Debug, PartialEq)]
pub struct Checked {
    pub config: Config,
    pub warnings: Vec<Remark>,
}

/// Reads a file, or returns its mistakes in line order.
pub fn check(document: &[u8]) -> Result<Checked, Vec<Remark>> {
    if document.len() > MAX_CONFIG_BYTES {
        return Err(vec![Remark::new(1, format!("the file is larger than {} MiB", MAX_CONFIG_BYTES >> 20))]);
    }
    let root = yaml::parse(document, "to watch nothing, push `Signals: {Beacon: {Enabled: false}}`");
    let root = root.map_err(|mistake| vec![mistake])?;
    let mut reader = Reader::new(signals::LAYOUTS);
    let config = signals::read_file(&mut reader, &root);
    reader.finish().map(|warnings| Checked { config, warnings })
}

/// What agents get before the first push: every default, and no function.
pub fn defaults() -> Config {
    signals::read_signals(&mut Reader::new(signals::LAYOUTS), &Section::default())
}

/// The remarks as texts, of which the last counts those that did not fit.
pub fn report(remarks: &[Remark]) -> Vec<String> {
    let mut lines = Vec::new();
    let mut bytes = 0;
    for (index, remark) in remarks.iter().enumerate() {
        let line = remark.to_string();
        bytes += line.len();
        if bytes > MAX_REPORT_BYTES && index > 0 {
            let rest = format!("{} more from here on are not shown", remarks.len() - index);
            lines.push(Remark::new(remark.line, rest).to_string());
            break;
        }
        lines.push(line);
    }
    lines
}
