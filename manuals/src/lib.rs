//! Man pages and shell completions, made from the same definition as `--help`.
//!
//! This crate is internal to execproof, and may change in any release.

use std::io::Write as _;
use std::path::Path;
use std::process::ExitCode;
use std::{env, fs, io};

use clap::Command;
use clap_complete::{Generator as _, Shell};
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

const FLAG: &str = "--write-manuals";

/// Each shell, and where it looks under a `share` folder.
const SHELLS: [(Shell, &str); 3] = [
    (Shell::Bash, "bash-completion/completions"),
    (Shell::Zsh, "zsh/site-functions"),
    (Shell::Fish, "fish/vendor_completions.d"),
];

/// If the whole command line is `--write-manuals DIR`, fills that `share` folder and gives the exit status.
pub fn write_if_asked(command: impl FnOnce() -> Command) -> Option<ExitCode> {
    let [_, flag, share] = <[_; 3]>::try_from(env::args_os().collect::<Vec<_>>()).ok()?;
    let share = Path::new(&share);
    (flag == FLAG).then(|| match write(command(), share) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(io::stderr(), "cannot write the manuals under {share:?}: {error}");
            ExitCode::FAILURE
        }
    })
}

fn write(command: Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    let mut command = command.bin_name(&name).disable_help_subcommand(true);
    command.build();
    for (shell, folder) in SHELLS {
        let mut script = Vec::new();
        shell.try_generate(&command, &mut script)?;
        // Older releases of bash-completion look for the bare name only.
        let file = if shell == Shell::Bash { name.clone() } else { shell.file_name(&name) };
        save(&share.join(folder), &file, &script)?;
    }
    let source = format!("execproof {}", command.get_version().unwrap_or_default());
    let (man, mut page) = (Man::new(command.clone()).source(source).manual("execproof manual"), Vec::new());
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    page.extend(sections(&command)?.into_bytes());
    describe_subcommands(&command, &mut page)?;
    save(&share.join("man/man1"), &man.get_filename(), &page)
}

/// They share their program's page, since one for `execproof agent` would have the name of `execproof-agent`'s.
fn describe_subcommands(parent: &Command, page: &mut Vec<u8>) -> io::Result<()> {
    for command in parent.get_subcommands().filter(|command| !command.is_hide_set()) {
        if !command.has_subcommands() {
            Roff::new().control("SH", command.get_bin_name()).to_writer(page)?;
            page.extend(sections(command)?.replace("\n.SH ", "\n.SS ").into_bytes());
        }
        describe_subcommands(command, page)?;
    }
    Ok(())
}

/// `Man::render` would run the lines of an example together, under the heading EXTRA.
fn sections(command: &Command) -> io::Result<String> {
    let (man, mut text) = (Man::new(command.clone()), Vec::new());
    man.render_synopsis_section(&mut text)?;
    man.render_description_section(&mut text)?;
    man.render_options_section(&mut text)?;
    let mut roff = Roff::new();
    roff.control("SH", ["USAGE"]).control("nf", []);
    for line in command.get_after_help().map(ToString::to_string).unwrap_or_default().lines() {
        roff.text([roman(line)]);
    }
    roff.control("fi", []).to_writer(&mut text)?;
    String::from_utf8(text).map_err(io::Error::other)
}

fn save(folder: &Path, name: &str, content: &[u8]) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    fs::write(folder.join(name), content)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_page_has_each_shown_command_and_keeps_the_lines_of_its_example() {
        let list = Command::new("list").after_help("Example:\n  tool token list\n.so /etc/passwd");
        let command = Command::new("tool")
            .subcommand(Command::new("token").subcommand(list))
            .subcommand(Command::new("secret").hide(true));
        let share = tempfile::tempdir().unwrap();
        write(command, share.path()).unwrap();

        assert_eq!(fs::read_dir(share.path().join("man/man1")).unwrap().count(), 1);
        let read = |path| fs::read_to_string(share.path().join(path)).unwrap();
        let page = read("man/man1/tool.1");
        assert!(page.contains(".SH \"tool token list\"") && !page.contains("secret"), "{page}");
        assert!(page.contains(".nf\nExample:\n  tool token list\n\\&.so /etc/passwd\n.fi"), "{page}");
        for script in [
            "bash-completion/completions/tool",
            "zsh/site-functions/_tool",
            "fish/vendor_completions.d/tool.fish",
        ] {
            assert!(read(script).contains("token"), "{script}");
        }
    }
}
