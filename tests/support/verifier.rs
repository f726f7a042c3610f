//! The promise, as one check.

use std::collections::{HashMap, HashSet};

use super::Consumed;

/// A committed event. Those with one partition key are listed in commit order.
#[derive(Debug, Clone)]
pub(crate) struct Expected {
    pub(crate) key: String,
    pub(crate) partition_key: String,
}

/// Fails if a committed event is missing, if any other is present, or if the events of a partition key do not first
/// appear in order on one partition. Returns the number of duplicates.
pub(crate) fn verify(expected: &[Expected], records: &[Consumed]) -> Result<usize, String> {
    let places: HashMap<&str, usize> =
        expected.iter().enumerate().map(|(place, event)| (event.key.as_str(), place)).collect();
    let (mut seen, mut latest) = (HashSet::new(), HashMap::new());
    for record in records {
        let key = record.key_text();
        let &place = places.get(key).ok_or_else(|| format!("{key} was never committed"))?;
        let (partition, newest) = latest.entry(&expected[place].partition_key).or_insert((record.partition, place));
        if *partition != record.partition {
            return Err(format!("{key} is on another partition than the rest of its partition key"));
        }
        if seen.insert(place) && std::mem::replace(newest, place) > place {
            return Err(format!("{key} is out of order"));
        }
    }
    match (0..expected.len()).find(|place| !seen.contains(place)) {
        Some(place) => {
            Err(format!("{} events are lost, the first being {}", expected.len() - seen.len(), expected[place].key))
        }
        None => Ok(records.len() - expected.len()),
    }
}
