use proptest::prelude::*;
use wildmatch::WildMatch;

use super::*;
use crate::pgoutput::Column;

fn rules() -> Rules {
    Rules {
        database: "shop".to_owned(),
        columns: ColumnNames::new(),
        allowed_topics: vec![WildMatch::new("*")],
        denied_topics: Vec::new(),
        progress_topic: "progress".to_owned(),
        lsn_header: false,
        router: None,
        cloudevents: None,
        is_trace_parent: false,
        schemas: None,
    }
}

fn column(name: &str) -> Column {
    let type_oid = match name {
        "attempts" => types::INT4,
        time if time.ends_with("_at") => types::TIMESTAMPTZ,
        _ => types::TEXT,
    };
    Column { name: name.to_owned(), type_oid, type_modifier: -1 }
}

fn map(rules: Rules, row: &[(&str, Option<&str>)]) -> Result<Record, String> {
    let version = TableVersion::new(
        Default::default(),
        row.iter().map(|(name, _)| column(name)).collect(),
        Provenance::Table,
        &rules,
    );
    let values = row.iter().map(|(_, value)| value.map(str::as_bytes));
    let mapped = Mapper::new(rules).map_row(&version, values, Origin { lsn: 0x1_0000_00AB, ..Origin::default() });
    let Ok(Mapped::Event(event)) = mapped else { panic!("it is no event") };
    outcome(event)
}

fn outcome(event: Event) -> Result<Record, String> {
    match event.content {
        Content::Record(record) => Ok(record),
        Content::Unmappable(bad) => Err(bad.reason.summary().to_owned()),
    }
}

fn headers_of(rules: Rules, json: &str) -> Result<Vec<String>, String> {
    let record = map(rules, &[("id", Some("7")), ("topic", Some("t")), ("payload", None), ("headers", Some(json))])?;
    let show = |(name, value): (&str, Option<&[u8]>)| format!("{name}={:?}", value.map(String::from_utf8_lossy));
    Ok(record.headers().map(show).collect())
}

#[test]
fn headers_keep_their_order_and_their_text() {
    let found = headers_of(rules(), r#"{"s": "a\"é", "n": null, "id": "forged", "big": 1e400, "o": {"a": [1.50]}}"#);
    let expected =
        [r#"id=Some("7")"#, r#"s=Some("a\"é")"#, "n=None", r#"big=Some("1e400")"#, r#"o=Some("{\"a\": [1.50]}")"#];
    assert_eq!(found.unwrap(), expected);
    assert_eq!(headers_of(Rules { lsn_header: true, ..rules() }, "null").unwrap()[1], r#"lsn=Some("1/AB")"#);
}

#[test]
fn an_empty_list_or_no_text_is_no_headers() {
    for json in ["[]", " [ ] ", ""] {
        assert_eq!(headers_of(rules(), json).unwrap(), [r#"id=Some("7")"#]);
    }
}

#[test]
fn headers_that_are_no_object_are_refused_without_being_quoted() {
    for json in ["[1]", r#""secret""#, "7", "{"] {
        assert_eq!(headers_of(rules(), json).unwrap_err(), "the headers are not a JSON object");
    }
}

#[test]
fn only_legal_and_allowed_topics_are_admitted() {
    let rules = Rules { allowed_topics: vec![WildMatch::new("orders.*"), WildMatch::new("x")], ..rules() };
    let rules = Rules { denied_topics: vec![WildMatch::new("*.test")], ..rules };
    let admit = |topic: &str| rules.admit_topic(Some(topic.as_bytes())).map(str::to_owned);
    assert!(admit("orders.eu-1_a").is_ok() && admit("x").is_ok());
    assert!(admit("ordres.eu").unwrap_err().contains("allowed_topics"));
    assert!(admit("orders.test").unwrap_err().contains("denied_topics"));
    for illegal in ["", "..", "orders. a", "orders.é", &format!("orders.{}", "x".repeat(243))] {
        assert!(admit(illegal).unwrap_err().contains("legal"), "{illegal}");
    }
}

#[test]
fn an_empty_partition_key_is_not_a_null_one() {
    let with = |key| {
        map(rules(), &[("topic", Some("t")), ("dedup_key", Some("k")), ("partition_key", key), ("payload", None)])
    };
    assert_eq!(with(Some("")).unwrap().partition_key(), Some(b"".as_slice()));
    assert_eq!(with(None).unwrap().partition_key(), Some(b"k".as_slice()));
}

#[test]
fn a_lone_status_column_is_left_alone() {
    let has_status = |names: &[&str]| {
        let columns: Vec<Column> = ["id", "topic", "payload"].iter().chain(names).map(|name| column(name)).collect();
        Layout::resolve(&columns, &ColumnNames::new(), &Block::default(), &[], false).unwrap().has_status()
    };
    assert!(!has_status(&["status"]));
    assert!(has_status(&["status", "dispatched_at"]) && has_status(&["relayed_at"]));
    assert!(has_status(&["status", "attempts", "last_error"]));
}

#[test]
fn a_logical_message_of_format_1_keeps_its_payload_text() {
    let content =
        br#"{"id": "7", "topic": "t", "payload": {"a": 1.50}, "version": 1, "dedup_key": "k", "partition_key": null}"#;
    let record = outcome(Mapper::new(rules()).map_message(content, Origin::default())).unwrap();
    assert_eq!((record.topic(), record.id(), record.key()), ("t", Some("7"), Some(b"k".as_slice())));
    assert_eq!(record.value(), Some(br#"{"a": 1.50}"#.as_slice()));
}

#[test]
fn any_logical_message_is_mapped_or_kept_whole() {
    let json = r#"\{"version": ?[12], "(topic|id|headers)": ?(null|"[a-z\\ ]{0,3}"|\[\]|\{"a":1\})\}?"#;
    let content = prop_oneof![json.prop_map(String::into_bytes), proptest::collection::vec(any::<u8>(), 0..30)];
    crate::seeded::check(content, |content| {
        if let Content::Unmappable(bad) = Mapper::new(rules()).map_message(&content, Origin::default()).content {
            assert_eq!(bad.row.values, [Some(content)]);
        }
    });
}

#[test]
fn a_list_of_topics_can_keep_a_database_to_its_own() {
    let rules = Rules { allowed_topics: vec![WildMatch::new("{database}.*")], ..rules() };
    let admits = |topic: &str| rules.admit_topic(Some(topic.as_bytes())).is_ok();
    assert!(admits("shop.orders") && !admits("bank.orders"));
}

#[test]
fn a_topic_with_the_databases_name_in_front_needs_no_postgres() {
    let text = r#"topic = "'{database}.' || topic""#;
    let block = Block::read(crate::raw_settings::RawSettings::from_toml(text).unwrap()).unwrap();
    let columns = ["topic", "payload"].map(column).into();
    let definition = Definition { database: "shop".to_owned(), columns, ..Definition::default() };
    let table = Table { definition: definition.with_block(Some(block.into())).unwrap(), ..Table::default() };
    let version = TableVersion::of(&table, &rules());
    let mapped = Mapper::new(rules()).map_row(&version, [Some(&b"orders"[..]), None].into_iter(), Origin::default());
    let Ok(Mapped::Event(event)) = mapped else { panic!("it is no event") };
    assert_eq!((version.needs_postgres(), event.topic()), (false, Some("shop.orders")));
}
