//! The benchmark. `scripts/bench` runs it, and `docs/performance.md` gives the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that goes wrong must stop")]

#[path = "../tests/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
mod support;

mod backlog;
mod chart;
mod contender;
mod drain;
mod footprint;
mod latency;
mod neighbour;
mod number;
mod poller;
mod report;
mod run;
mod stage;

use self::report::Report;

type Part = fn(&std::sync::Arc<support::Kafka>, &mut Report);

const PARTS: [(&str, Part); 14] = [
    ("production", backlog::production),
    ("backlog", backlog::plain),
    ("latency", latency::run),
    ("shapes", backlog::shapes),
    ("scale", backlog::scale),
    ("audit", backlog::audit),
    ("verify", backlog::verify),
    ("held", backlog::held),
    ("expressions", backlog::expressions),
    ("avro", backlog::avro),
    ("marks", backlog::marks),
    ("neighbour", neighbour::run),
    ("delay", backlog::delay),
    ("footprint", footprint::run),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let Some(("poller", rest)) = arguments.split_first().map(|(first, rest)| (first.as_str(), rest)) {
        return poller::run(rest);
    }
    let find = |argument: &String| {
        PARTS.iter().find(|(name, _)| name == argument).unwrap_or_else(|| panic!("there is no part {argument}"))
    };
    let parts: Vec<_> = arguments.iter().filter(|argument| *argument != "--bench").map(find).collect();
    assert!(!parts.is_empty(), "run the benchmark through scripts/bench");
    let kafka = stage::warm_broker();
    let mut report = Report::new();
    for (name, run) in parts {
        run(&kafka, &mut report);
        report.save(name);
    }
}
