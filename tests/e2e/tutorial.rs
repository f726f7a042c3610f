//! The manual's tutorial and its reference of commands, held to the binary.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

use crate::support::*;

const BINARY: &str = env!("CARGO_BIN_EXE_outbox-relay");

/// Whether the text fits a pattern in which `…` stands for anything, line ends included.
fn fits(text: &str, pattern: &str) -> bool {
    let Some((start, rest)) = pattern.split_once('…') else { return text == pattern };
    let Some(text) = text.strip_prefix(start) else { return false };
    (0..=text.len()).filter_map(|skipped| text.get(skipped..)).any(|text| fits(text, rest))
}

/// Each `sh` block is run, and a `text` block must be what the block before it printed.
#[test]
fn the_tutorial_works_as_it_is_written() {
    let rig = Rig::bare();
    let folders = [Path::new(BINARY).parent().unwrap().to_owned(), rig.pg.tool("psql").parent().unwrap().to_owned()];
    let inherited = std::env::var_os("PATH").unwrap();
    let path = std::env::join_paths(folders.into_iter().chain(std::env::split_paths(&inherited))).unwrap();

    let mut printed = String::new();
    for block in include_str!("../../docs/tutorial.md").split("```").skip(1).step_by(2) {
        match block.split_once('\n').unwrap() {
            ("sh", script) => {
                let mut shell = rig.program("bash");
                shell.args(["-euo", "pipefail", "-c", script]).env_remove("OUTBOX_RELAY_CONFIG").env("PATH", &path);
                shell.env("DATABASE_URL", rig.pg.url()).env("KAFKA_BROKERS", &rig.kafka.brokers);
                printed = Rig::finish(shell).exits(0).never_says("ERROR").stdout;
            }
            ("text", shown) => assert!(fits(&printed, shown), "the page shows\n{shown}\nin place of\n{printed}"),
            (language, _) => panic!("a block of {language:?} would go untested"),
        }
    }

    let records = rig.kafka.read("billing.invoice");
    let mut sent: Vec<_> = records.iter().map(|record| (record.key_text(), record.value_text())).collect();
    sent.sort_unstable();
    assert_eq!(sent, [("globex", r#"{"total": 75}"#), ("initech", r#"{"total": 120}"#)]);
    assert_eq!(rig.pg.value("select count(*) from pg_replication_slots"), "0");
}

/// By command, such as `held list`. The empty name stands for the program itself.
type Flags = BTreeMap<String, BTreeSet<String>>;

fn flags_in(text: &str) -> impl Iterator<Item = String> {
    text.split([' ', '`', ',']).filter(|word| word.starts_with("--")).map(str::to_owned)
}

fn read_help(command: &[&str], flags: &mut Flags) {
    let help = Finished::from(Command::new(BINARY).args(command).arg("-h").output().unwrap()).exits(0).stdout;
    let section = |title: &'static str| {
        let lines = help.lines().skip_while(move |line| *line != title).skip(1).take_while(|line| !line.is_empty());
        // A description follows two spaces, or has lines of its own that are indented further.
        lines.filter(|line| !line.starts_with("       ")).map(|line| line.trim().split("  ").next().unwrap())
    };
    let subcommands: Vec<&str> = section("Commands:").filter(|name| *name != "help").collect();
    if command.is_empty() || subcommands.is_empty() {
        let is_global = |flag: &String| flags.get("").is_some_and(|global| global.contains(flag));
        let own = section("Options:").flat_map(flags_in).filter(|flag| !is_global(flag)).collect();
        flags.insert(command.join(" "), own);
    }
    for name in subcommands {
        read_help(&[command, &[name]].concat(), flags);
    }
}

#[test]
fn the_reference_has_each_command_with_its_flags_and_no_others() {
    let mut real = Flags::new();
    read_help(&[], &mut real);
    assert!(real["dead-letters retry"].contains("--to-topic"), "{real:#?}");

    let mut documented = Flags::new();
    let mut command = "";
    for line in include_str!("../../docs/commands.md").lines() {
        if let Some(heading) = line.strip_prefix("### ") {
            command = heading.trim_matches('`');
        }
        let first_cell = line.strip_prefix("| ").and_then(|row| row.split(" | ").next());
        documented.entry(command.to_owned()).or_default().extend(flags_in(first_cell.unwrap_or_default()));
    }
    for command in real.keys().chain(documented.keys()) {
        assert_eq!(documented.get(command), real.get(command), "docs/commands.md and --help differ on {command:?}");
    }
}
