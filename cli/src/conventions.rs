//! Tests that hold every command to what `docs/cli.md` promises.

use clap::{Arg, Command, CommandFactory, Parser};

use crate::Arguments;

/// Each command, with the words that lead to it.
fn commands() -> Vec<(String, Command)> {
    let mut all = vec![("execproof".to_owned(), Arguments::command())];
    let mut next = 0;
    while let Some((path, command)) = all.get(next).cloned() {
        all.extend(
            command.get_subcommands().map(|inner| (format!("{path} {}", inner.get_name()), inner.clone())),
        );
        next += 1;
    }
    all
}

fn leaves() -> impl Iterator<Item = (String, Command)> {
    commands().into_iter().filter(|(_, command)| !command.has_subcommands())
}

fn flag<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command
        .get_arguments()
        .find(|flag| flag.get_long_and_visible_aliases().unwrap_or_default().contains(&name))
}

/// The words of each call of `execproof` in a script.
fn calls(script: &str) -> Vec<Vec<String>> {
    let script = script.replace("\\\n", " ").replace("sudo ", "").replace("$digest", &"9f".repeat(32));
    let commands =
        script.split(['\n', '|', ';', '>', '(', ')']).filter(|text| text.trim().starts_with("execproof "));
    commands
        .map(|text| text.split_whitespace().map(|word| word.trim_matches('\'').to_owned()).collect())
        .collect()
}

#[test]
fn every_example_parses_and_shows_its_own_command() {
    for (path, command) in commands() {
        let help = command.get_after_help().map(ToString::to_string).unwrap_or_default();
        let (_, example) = help.split_once("Example:\n").expect(&path);
        for line in example.lines() {
            // Help is wrapped to the terminal, and a line that was broken cannot be pasted.
            assert!(line.len() <= 80 && line.is_ascii(), "{path}: {line}");
        }
        let mut is_shown = false;
        for words in calls(example) {
            Arguments::try_parse_from(&words).unwrap_or_else(|error| panic!("{words:?}: {error}"));
            is_shown |= words.join(" ").starts_with(&path);
        }
        assert!(is_shown, "the example of {path} does not use it");
    }
}

#[test]
fn every_argument_is_explained() {
    for (path, command) in commands() {
        for argument in command.get_arguments() {
            assert!(argument.get_help().is_some(), "{path}: {}", argument.get_id());
        }
    }
}

#[test]
fn one_idea_has_one_flag_and_one_kind_of_value() {
    let synonyms =
        [("image", "artifact"), ("artifact", "image"), ("symbol", "function"), ("function", "symbol")];
    let values = [
        ("environment", "NAME"),
        ("since", "TIME"),
        ("until", "TIME"),
        ("at", "TIME"),
        ("timeout", "DURATION"),
        ("root", "DIGEST"),
        ("run-id", "ID"),
    ];
    for (path, command) in leaves() {
        let id = |name| flag(&command, name).map(Arg::get_id);
        for (one, other) in synonyms {
            assert!(id(one).is_none() || id(one) == id(other), "{path} takes --{one} but not --{other}");
        }
        for (name, value) in values {
            let shown = flag(&command, name).and_then(Arg::get_value_names).map(|names| names[0].as_str());
            assert!(shown.is_none_or(|shown| shown == value), "{path} --{name} {shown:?}");
        }
        assert!(id("output").is_none() || id("out").or(id("format")) == id("output"), "{path} --output");
        for documents in ["sbom", "vex", "feed"].into_iter().filter_map(|name| flag(&command, name)) {
            assert!(
                documents.get_num_args().is_some_and(|range| range.max_values() > 1),
                "{path} {documents:?}"
            );
        }
    }
}

#[test]
fn every_report_takes_json_and_every_list_of_events_a_period() {
    // What these print is another program's, JSON already, or a picture.
    let no_report = ["execproof observe", "execproof canonicalize", "execproof graph draw"];
    let no_events = ["execproof agent list", "execproof tenant list"];
    for (path, command) in leaves() {
        assert_eq!(flag(&command, "json").is_none(), no_report.contains(&&*path), "{path}");
        if ["list", "log", "history", "records"].contains(&command.get_name()) && !no_events.contains(&&*path)
        {
            assert!(flag(&command, "since").and(flag(&command, "until")).is_some(), "{path}");
        }
    }
}

#[test]
fn the_docs_name_every_command_and_their_examples_parse() {
    let page = include_str!("../../docs/cli.md").replace("\r\n", "\n");
    for (path, _) in leaves() {
        assert!(page.contains(&format!("| `{}` |", &path["execproof ".len()..])), "docs/cli.md lacks {path}");
    }
    for words in
        page.split("```").skip(1).step_by(2).flat_map(calls).filter(|words| words[1] != "--write-manuals")
    {
        Arguments::try_parse_from(&words).unwrap_or_else(|error| panic!("{words:?}: {error}"));
    }
}
