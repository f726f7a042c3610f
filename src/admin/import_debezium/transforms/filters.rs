//! Debezium's scripted `Filter` and Confluent's by a JSON path, as far as they only tell tables and operations apart.

use regex_lite::Regex;

use super::step::{Predicate, Step, Test};
use crate::admin::import_debezium::input::options::Options;

const UNREAD: &str = "the relay reads only conditions that compare source.table or op, before the router";

pub(in crate::admin::import_debezium) fn scripted(
    options: &mut Options,
    predicate: Option<Predicate>,
    is_routed: bool,
) -> Result<Vec<Step>, String> {
    let condition = options.take("condition").unwrap_or_default();
    options.take_choice("language", &[("jsr223.groovy", ()), ("jsr223.graal.js", ())])?;
    let modes = [("keep", true), ("drop", false), ("evaluate", false)];
    let keeps_tombstones = options.take_choice("null.handling.mode", &modes)?.unwrap_or(true);
    let topics = options.take("topic.regex").map(|pattern| Predicate::new(Test::Topic(pattern), false)).transpose()?;
    if predicate.is_some() && topics.is_some() {
        return Err("the relay takes a predicate or topic.regex, and not both".to_owned());
    }
    let limit = predicate.or(topics);
    match condition.as_str() {
        "false" if is_routed && keeps_tombstones => {
            Err("after the router this filter keeps tombstones and drops the rest, which the relay cannot do; set \
                 null.handling.mode to drop"
                .to_owned())
        }
        "false" => Ok(vec![Step::dropping(limit)]),
        _ if is_routed => Err(UNREAD.to_owned()),
        _ => comparisons(&condition, r"[( ]*value", true, limit),
    }
}

pub(in crate::admin::import_debezium) fn by_path(
    options: &mut Options,
    predicate: Option<Predicate>,
    is_routed: bool,
) -> Result<Vec<Step>, String> {
    let condition = options.take("filter.condition").unwrap_or_default();
    let keeps_matches = options.take_choice("filter.type", &[("include", true), ("exclude", false)])?;
    // A change event has both fields.
    options.take("missing.or.null.behavior");
    if is_routed {
        return Err(UNREAD.to_owned());
    }
    comparisons(&condition, r"[$\[?( ]*@", keeps_matches.ok_or("the filter has no filter.type")?, predicate)
}

/// `root` is a pattern for what a term has before its field. The filter is run only where `limit` holds.
fn comparisons(
    condition: &str,
    root: &str,
    keeps_matches: bool,
    limit: Option<Predicate>,
) -> Result<Vec<Step>, String> {
    let comparison = format!(r#"^{root}\??\.(source\??\.table|op) *(==|!=)=? *['"]([\w-]+)['"][)\] ]*$"#);
    let comparison = Regex::new(&comparison).map_err(|_| UNREAD)?;
    let terms: Vec<&str> = condition.split("&&").collect();
    if !keeps_matches && terms.len() > 1 {
        return Err(UNREAD.to_owned());
    }
    let mut steps = Vec::new();
    for term in terms {
        let parts = comparison.captures(term).ok_or(UNREAD)?;
        let keeps_equal = (&parts[2] == "==") == keeps_matches;
        if &parts[1] != "op" {
            let table = Predicate::new(Test::Table(format!(r".*\.{}", &parts[3])), keeps_equal)?;
            if limit.as_ref().is_some_and(|limit| limit.is_negated || table.is_negated) {
                return Err(
                    "the relay can combine such a filter with a predicate only if neither is negated".to_owned()
                );
            }
            steps.push(Step::dropping(limit.iter().cloned().chain([table])));
        } else if keeps_equal != (&parts[3] == "c") {
            return Err("the filter drops inserts, and only inserts are events, so nothing would be sent".to_owned());
        }
    }
    Ok(steps)
}
