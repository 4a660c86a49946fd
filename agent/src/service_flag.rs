//! `execproof-agent --service`, on Windows.

use std::ffi::OsString;
use std::io::Write as _;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{CommandFactory, ValueEnum};
use execproof_agent::{fleet, logging, service};
use execproof_evidence::text::printable;

use crate::Arguments;

#[derive(Debug, Clone, Copy, ValueEnum)]
pub enum Action {
    /// Set this program up to run at every boot with the other flags that are given, and start it
    Install,
    /// The same, but start a service that is there already, with the flags that it has
    Ensure,
    /// Stop the service and remove it; the data folder is kept
    Uninstall,
    /// What the service manager starts
    Run,
}

pub fn act(
    action: Action,
    options: fleet::Options,
    level: tracing::Level,
    format: logging::Format,
) -> anyhow::Result<()> {
    let outcome = match action {
        Action::Install => service::install(&options, lasting_arguments()?)?,
        Action::Ensure => service::ensure(&options, lasting_arguments()?)?,
        Action::Uninstall => service::uninstall()?,
        Action::Run => return service::run(options, level, format),
    };
    // The work is done, whether or not anyone reads: an installer gives it no console.
    let _ = writeln!(std::io::stdout(), "{}", printable(&outcome));
    Ok(())
}

/// This run's settings but the token, for a service, which has neither our variables nor our working folder.
fn lasting_arguments() -> std::io::Result<Vec<OsString>> {
    let (command, matches) = (Arguments::command(), Arguments::command().get_matches());
    let mut lasting = vec!["--service=run".into()];
    for argument in command.get_arguments() {
        let id = argument.get_id().as_str();
        let is_set = id == "data_dir" || matches.value_source(id) != Some(ValueSource::DefaultValue);
        let Some(flag) = argument.get_long().filter(|_| is_set && !matches!(id, "join" | "service")) else {
            continue;
        };
        let is_path = matches.try_get_one::<PathBuf>(id).is_ok();
        for value in matches.get_raw(id).into_iter().flatten() {
            let mut setting = OsString::from(format!("--{flag}="));
            setting.push(if is_path { std::path::absolute(value)? } else { value.into() });
            lasting.push(setting);
        }
    }
    Ok(lasting)
}
