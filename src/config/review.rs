//! For settings that are kept in a repository: their JSON Schema, and all their faults at once.

use std::path::Path;

use serde_json::Value;

use super::Settings;
use super::environment::{self, Env};
use crate::error::{Error, Result};
use crate::raw_settings::RawSettings;

/// One block of each kind, so that the parser asks for every key.
const EVERY_BLOCK: &str = r#"
table = [{ name = "t" }]
kafka.topic_group = [{}]
router.transform = [
    { type = "insert-header", header = "h", value = "v" },
    { type = "fields-to-headers", fields = "f", headers = "h" },
    { type = "rename", pattern = "p", replacement = "r" },
    { type = "rename-by-time", topic = "t", time = "yyyy" },
]
"#;

/// Recorded from the parser as it reads, so that the two cannot differ in their keys.
pub(crate) fn schema() -> Result<Value> {
    let raw = RawSettings::from_toml(EVERY_BLOCK)?;
    let recorded = raw.schema_recorder(description);
    Settings::from_raw(raw, &Env::new())?;
    let mut schema = recorded();
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "The settings of outbox-relay".into();
    Ok(schema)
}

/// From the key's row in the reference.
fn description(key: &str) -> Option<String> {
    let start = format!("| `{key}` | ");
    let row = include_str!("../../docs/settings.md").lines().find_map(|line| line.strip_prefix(&start))?;
    let (default, meaning) =
        row.trim_end_matches([' ', '|']).split_once(" | ").unwrap_or((row.trim_end_matches([' ', '|']), ""));
    let link = regex_lite::Regex::new(r"\[((?:[^\[\]]|\[\[\w+\]\])+)\]\([^)]+\)").ok()?;
    let meaning = link.replace_all(meaning.trim_end_matches('.'), "$1");
    Some(format!("{meaning}. Default: {default}.").trim_start_matches(". ").to_owned())
}

impl Settings {
    /// As [`Self::load`], but it goes on past a fault. The settings lack whatever was faulty.
    pub(crate) fn load_with_faults(file: Option<&Path>) -> (Option<Self>, Vec<Error>) {
        let start = || {
            let env = environment::of_process()?;
            let (text, path) = Self::find_file(file, &env)?;
            Ok((Self::raw_of(&text, path.as_deref(), &env)?, env))
        };
        let (raw, env) = match start() {
            Ok(found) => found,
            Err(error) => return (None, vec![error]),
        };
        let faults_so_far = raw.collect_faults();
        let outcome = Self::from_raw(raw, &env);
        let mut faults = faults_so_far();
        match outcome {
            Ok((settings, _)) => (Some(settings), faults),
            Err(error) => {
                if faults.iter().all(|earlier| earlier.message() != error.message()) {
                    faults.push(error);
                }
                (None, faults)
            }
        }
    }
}
