use std::time::Duration;

use super::*;
use crate::admin::verify::absence::{Head, PartitionFacts};
use crate::admin::verify::digest::{Route, bucket_by_id};

/// Each word is an id or `-`, a key and a value, where `-` is a tombstone. Rows are a second apart, and each record has the
/// time of the row with its id. A row that ends in `?` is pending, and one that ends in `!` is not chosen.
fn fates(facts: TopicFacts, rows: &str, records: &str) -> Vec<&'static str> {
    fates_beside(facts, rows, "", records)
}

fn fates_beside(mut facts: TopicFacts, rows: &str, neighbours: &str, records: &str) -> Vec<&'static str> {
    let digests = |words: &str, are_rows: bool| -> Vec<Digest> {
        let digest = |(position, word): (i64, &str)| {
            let part = |index: usize| Some(&word.as_bytes()[index..=index]).filter(|part| *part != b"-");
            let second = if are_rows { position } else { word[..1].parse().map_or(position, |id: i64| id - 1) };
            Digest {
                position,
                time_ms: Some(second * 1000),
                written_us: Some(second * 1_000_000),
                status: if word.ends_with('?') { RowStatus::Pending } else { RowStatus::Delivered },
                is_chosen: !word.ends_with('!'),
                route: Route::Hashed(word.as_bytes()[1].into()),
                ..Digest::of(0, part(1), part(2), [("id", part(0))].into_iter(), |_| true)
            }
        };
        (0..).zip(words.split_whitespace()).map(digest).collect()
    };
    let [rows, neighbours, records] = [digests(rows, true), digests(neighbours, true), digests(records, false)];
    if let Some((partition, first)) = facts.partitions.first_mut().zip(records.first()) {
        partition.head = Some(Head { offset: 0, time_ms: first.time_ms, row: None });
    }
    let spills = [rows, neighbours, records].map(|digests| {
        let mut spill = Spill::new();
        for digest in digests {
            spill.push(bucket_by_id(&digest), &digest).unwrap();
        }
        spill
    });
    let mut tally = Tally::new(true, false);
    Matcher::run(spills.each_ref(), vec![facts], 10_000, &mut tally).unwrap();
    tally.noted().iter().map(|noted| noted.fate.word()).collect()
}

fn shared_keys() -> TopicFacts {
    TopicFacts { has_shared_keys: true, partitions: vec![PartitionFacts::default()], ..TopicFacts::default() }
}

fn compacted() -> TopicFacts {
    TopicFacts { tombstone_retention: Some(Duration::from_millis(8500)), ..shared_keys() }
}

#[test]
fn an_id_is_matched_first_and_content_where_a_record_has_none() {
    assert_eq!(
        fates(shared_keys(), "1ka 2ka 3kb 4kc", "2kx 3kb 3kb 4kc 9ka"),
        ["missing", "different", "duplicated", "found"]
    );
    assert_eq!(fates(shared_keys(), "1ka 1jb", "1jb"), ["missing", "found"], "two tables with one id");
    assert_eq!(fates(shared_keys(), "1ka? 2ka 3ka 4kb", "-ka -kx"), ["missing", "missing", "found", "pending"]);
    assert_eq!(fates(shared_keys(), "1ka 2ka", "-ka -ka -ka"), ["duplicated", "found"]);
    assert_eq!(fates(TopicFacts::default(), "1ka 2ja", "-kx"), ["missing", "different"]);
    assert_eq!(fates(TopicFacts { has_rows_without_id: true, ..shared_keys() }, "-ka", "7ka"), ["found"]);
}

#[test]
fn each_row_of_another_database_accounts_for_one_record() {
    for (row, neighbours, records, fate) in [
        ("1ka", "1kb", "1kb", "missing"),
        ("1ka", "", "1ja", "missing"),
        ("1ka", "", "1kb", "ambiguous"),
        ("1ka", "1ka", "1ka", "ambiguous"),
        ("1ka?", "1ka", "1ka", "pending"),
        ("1ka", "1ka?", "1ka", "found"),
        ("1ka", "1ka", "1ka 1ka", "found"),
        ("1ka", "1ka", "1ka 1ka 1ka", "duplicated"),
        ("-ka", "-ka", "-ka", "ambiguous"),
        ("-ka", "-ka", "-ka -ka", "found"),
    ] {
        let facts = TopicFacts { has_shared_ids: true, ..shared_keys() };
        assert_eq!(fates_beside(facts, row, neighbours, records), [fate], "{row}, {neighbours}, {records}");
    }
}

#[test]
fn only_retention_and_a_later_record_of_the_key_excuse_a_row() {
    let retention = Some(Duration::from_millis(9500));
    assert_eq!(fates(TopicFacts { retention, ..shared_keys() }, "1ka 2kb", ""), ["missing", "expired"]);
    assert_eq!(fates(compacted(), "1ka 2kb 3kc", "2kb"), ["missing", "found", "compacted"]);
    assert_eq!(fates(compacted(), "1ka 2k- 3j-", ""), ["missing", "compacted", "compacted"]);
    assert_eq!(fates(compacted(), "1ka 2kb", "9kz"), ["compacted", "compacted"], "a record whose row is gone");
}

#[test]
fn a_row_is_missing_from_a_trimmed_partition_only_if_it_is_younger_than_the_first_record() {
    let trimmed = PartitionFacts { is_trimmed: true, ..PartitionFacts::default() };
    let facts = TopicFacts { partitions: vec![trimmed], ..shared_keys() };
    assert_eq!(fates(facts.clone(), "1ka 2kb 3kc", "2kb"), ["missing", "found", "expired"]);
    let undated = TopicFacts { has_own_times: true, ..facts };
    assert_eq!(fates(undated, "1ka 2kb 3kc", "2kb"), ["maybe_expired", "found", "expired"]);
    // The key `k` leads to the second partition, which may have been added since.
    let grown = TopicFacts { partitions: vec![trimmed, PartitionFacts::default()], ..shared_keys() };
    assert_eq!(fates(grown, "1ka 2jb", "2jb"), ["maybe_expired", "found"]);
}

#[test]
fn a_row_of_a_compacted_topic_is_missing_only_if_nothing_newer_can_be_overridden() {
    assert_eq!(fates(compacted(), "1ka 2kb", ""), ["missing", "missing"]);
    assert_eq!(fates(compacted(), "1ka 2kb!", ""), ["superseded"]);
    assert_eq!(fates(compacted(), "1ka 2kb?", ""), ["superseded", "pending"]);
    assert_eq!(fates(compacted(), "9ka 2kb", "9ka"), ["maybe_compacted", "found"], "it committed later");
    let cleaned = vec![PartitionFacts { has_gaps: true, ..PartitionFacts::default() }];
    let facts = TopicFacts { partitions: cleaned, ..compacted() };
    assert_eq!(fates(facts, "1ka 2jb 3ic", "2jb"), ["missing", "maybe_compacted", "found"], "a tombstone is gone");
}

#[test]
fn a_record_on_another_partition_than_its_key_gives_is_different() {
    let facts = TopicFacts { partitions: vec![PartitionFacts::default(); 2], ..shared_keys() };
    assert_eq!(fates(facts, "1ka 2jb 3kc", "1ka 2jb -kc"), ["different", "different", "found"]);
}
