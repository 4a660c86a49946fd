//! `execproof verify --bundle`.

use std::fs::{self, File};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{anyhow, bail, ensure};
use execproof_evidence::bundle::{self, Report, Verdict};
use execproof_evidence::files::{self, Access};

use super::{MAX_TRUST_ROOT_BYTES, summary};
use crate::EXIT_FAILED;
use crate::terminal::{self, Output};

const REPORT_FILE: &str = "verify.json";

pub fn run(
    path: &Path,
    trust: &Path,
    report_path: Option<&Path>,
    json: bool,
    out: &mut Output,
) -> anyhow::Result<ExitCode> {
    let report_path = report_path.map_or_else(|| path.with_file_name(REPORT_FILE), Path::to_owned);
    let unreadable = |error| anyhow!("cannot read {}: {error}", path.display());
    // It is read twice, which a pipe does not allow.
    ensure!(
        fs::metadata(path).map_err(unreadable)?.is_file(),
        "{} is not a plain file; --bundle takes the .tar.gz as it was exported",
        path.display()
    );
    let is_report = |input: &Path| {
        fs::canonicalize(input)
            .is_ok_and(|input| fs::canonicalize(&report_path).is_ok_and(|report| report == input))
    };
    ensure!(
        !is_report(path) && !is_report(trust),
        "the report would replace {}; name another with --report",
        report_path.display()
    );

    // Even when nothing can be judged there is a report, so that an earlier pass does not stay.
    let report = match (File::open(path), files::read(trust, MAX_TRUST_ROOT_BYTES)) {
        (Ok(file), Ok(trust_root)) => {
            terminal::busy("Verifying the bundle", || bundle::verify(file, &trust_root))
        }
        (Err(error), _) => Report::error(unreadable(error)),
        (_, Err(error)) => Report::error(error),
    };
    let bytes = report.to_bytes()?;
    let written = files::replace(&report_path, &bytes, Access::Everyone);
    let name = path.display();
    match &report.verdict {
        _ if json => out.json(&serde_json::from_slice(&bytes)?)?,
        Verdict::Pass(contents) => {
            out.line(format!("PASS  {name} is unchanged since a server under your trust root sealed it."))?;
            summary::lines(contents).into_iter().try_for_each(|line| out.line(line))?;
        }
        Verdict::Fail(problem) => {
            out.line(format!("FAIL  {name}: {problem}"))?;
            out.line("      Do not rely on anything in this bundle. Ask for a new export, and check the trust root.")?;
        }
        Verdict::Error(_) => {}
    }
    let advice = |error| format!("{error}; name another place for the report with --report");
    match (report.verdict, written) {
        (Verdict::Error(problem), _) => bail!("cannot judge {name}: {problem}"),
        (Verdict::Pass(_), Err(error)) => bail!(advice(error)),
        (Verdict::Fail(_), Err(error)) => {
            terminal::note(format!("execproof: {}", advice(error)));
            Ok(ExitCode::from(EXIT_FAILED))
        }
        (verdict, Ok(())) => {
            if !json {
                out.line("")?;
                out.line(format!("The report is in {}.", report_path.display()))?;
            }
            Ok(if matches!(verdict, Verdict::Pass(_)) {
                ExitCode::SUCCESS
            } else {
                ExitCode::from(EXIT_FAILED)
            })
        }
    }
}
