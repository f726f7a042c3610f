//! The benchmark. `scripts/bench` runs it, and `docs/performance.md` gives the method.

#![allow(clippy::unwrap_used, reason = "a benchmark that goes wrong must stop")]

#[path = "../tests/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "the tests use the rest")]
mod support;

mod backlog;
mod chart;
mod contender;
mod drain;
mod enqueue;
mod far_link;
mod find;
mod fleet;
mod footprint;
mod latency;
mod neighbour;
mod number;
mod poller;
mod replicated;
mod report;
mod run;
mod scheduled;
mod stage;
mod traces;

use std::cell::LazyCell;
use std::sync::Arc;

use self::report::Report;
use self::support::Kafka;

type Part = fn(&Arc<Kafka>, &mut Report);

const REPLICATED_PARTS: [(&str, Part); 3] = [
    ("replicated-latency", replicated::latency),
    ("zones", replicated::zones),
    ("replicated-backlog", backlog::replicated),
];

const PARTS: [(&str, Part); 19] = [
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
    ("traces", traces::run),
    ("find", find::run),
    ("fleet", fleet::run),
    ("scheduled", scheduled::run),
    ("enqueue", enqueue::run),
];

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    if let Some(("poller", rest)) = arguments.split_first().map(|(first, rest)| (first.as_str(), rest)) {
        return poller::run(rest);
    }
    let mut names: Vec<&str> = arguments.iter().map(String::as_str).filter(|name| *name != "--bench").collect();
    assert!(!names.is_empty(), "run the benchmark through scripts/bench");
    let find = |parts: &[(&str, Part)], name: &str| parts.iter().find(|part| part.0 == name).map(|part| part.1);
    let replicated: Vec<&str> = names.extract_if(.., |name| find(&REPLICATED_PARTS, name).is_some()).collect();
    if let Some(name) = names.iter().find(|name| find(&PARTS, name).is_none()) {
        panic!("there is no part {name}");
    }
    let mut report = Report::new();
    // The cores suffice for only one cluster at a time.
    let mut run_on = |start: fn() -> Arc<Kafka>, parts: &[(&str, Part)], names: &[&str]| {
        let kafka = LazyCell::new(start);
        for name in names {
            find(parts, name).unwrap()(&kafka, &mut report);
            report.save(name);
        }
    };
    run_on(replicated::warm_cluster, &REPLICATED_PARTS, &replicated);
    run_on(stage::warm_broker, &PARTS, &names);
}
