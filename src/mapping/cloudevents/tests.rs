use serde_json::{Value, json};

use super::*;
use crate::mapping::{Record, RecordArena};

fn record(
    is_structured: bool,
    kind: ValueKind,
    value: Option<&[u8]>,
    headers: &[(&str, &str)],
) -> Result<Record, Reason> {
    let mut draft =
        Draft { id: Some(b"7"), topic: Some(b"orders".into()), value: value.map(Cow::Borrowed), ..Draft::default() };
    draft.value_kind = kind;
    for (name, value) in headers {
        draft.add_header(*name, Some(value.as_bytes()));
    }
    let cloudevents =
        CloudEvents { is_structured, source: "/{database}".to_owned(), ..CloudEvents::default() }.in_database("a/b");
    cloudevents.apply(&mut draft, Some(b"infinity"), 1_500_000)?;
    draft.build(&mut RecordArena::default())
}

fn envelope(kind: ValueKind, value: &[u8], headers: &[(&str, &str)]) -> Value {
    serde_json::from_slice(record(true, kind, Some(value), headers).unwrap().value().unwrap()).unwrap()
}

#[test]
fn data_goes_into_the_envelope_by_what_it_is() {
    let xml = [("Content-Type", "text/xml")];
    for (kind, value, headers, media_type, member, data) in [
        (ValueKind::Text, &b"{\"a\": 1}"[..], &[][..], JSON, "data", json!({ "a": 1 })),
        (ValueKind::Text, b"1,\"id\":\"8\"", &[], "text/plain", "data", json!("1,\"id\":\"8\"")),
        (ValueKind::Text, b"", &[], "text/plain", "data", json!("")),
        (ValueKind::Json, b"1", &xml, "text/xml", "data", json!("1")),
        (ValueKind::Hex, b"5b315d", &[], JSON, "data", json!([1])),
        (ValueKind::Hex, b"3831", &[], "application/octet-stream", "data_base64", json!("ODE=")),
    ] {
        let wanted = json!({
            "specversion": "1.0", "id": "7", "source": "/a%2Fb", "type": "orders", "time": "1970-01-01T00:00:01.5Z",
            "datacontenttype": media_type, member: data,
        });
        assert_eq!(envelope(kind, value, headers), wanted);
    }
}

#[test]
fn what_would_be_no_cloudevent_gives_no_record() {
    for header in [("ce_data", "1"), ("ce_a-b", "1"), ("ce_time", "2026-01-01 10:00"), ("content-type", "a/b+json")] {
        assert!(record(true, ValueKind::Text, Some(b"}"), &[header]).is_err(), "{header:?}");
    }
}

#[test]
fn an_envelope_that_the_application_wrote_is_not_wrapped_again() {
    let own = [("content-type", "application/cloudevents+json")];
    assert_eq!(envelope(ValueKind::Json, br#"{"id": "own"}"#, &own), json!({ "id": "own" }));
}

#[test]
#[cfg(feature = "cli")]
fn envelopes_compare_equal_only_if_all_but_their_times_are() {
    let [first, later, other] =
        [("1", "2026-01-01T10:00:00Z"), ("1", "2027-01-01 10:00:00.5+01"), ("2", "2026-01-01T10:00:00Z")]
            .map(|(data, time)| record(true, ValueKind::Json, Some(data.as_bytes()), &[("ce_time", time)]).unwrap());
    assert_ne!(first.value(), later.value());
    assert_eq!(comparable(first.value()), comparable(later.value()));
    assert_ne!(comparable(first.value()), comparable(other.value()));
}

#[test]
fn an_id_that_others_may_use_too_gets_a_source_of_its_own() {
    let uuid = "0b6e1c0e-6f0a-4d55-9c58-0d1f6c2f7a11";
    for (setting, (is_in_fleet, has_several_tables), id, given, wanted) in [
        ("/shop", (false, false), "7", None, "/shop"),
        ("/shop", (true, true), uuid, None, "/shop"),
        ("/shop", (true, false), "7", None, "/shop/a%20b"),
        ("/shop/", (false, true), "7", None, "/shop/public.box"),
        ("/{database}/shop", (true, true), "7", None, "/a%20b/shop/public.box"),
        ("/shop", (false, true), "7", Some("/orders"), "/orders"),
        ("/shop", (true, true), "7", Some("/orders"), "/orders/a%20b"),
        ("/shop", (true, true), "7", Some("/a b/orders"), "/a b/orders"),
    ] {
        let mut cloudevents = CloudEvents { source: setting.to_owned(), ..CloudEvents::default() };
        cloudevents.share_source(is_in_fleet, has_several_tables);
        let source = cloudevents.in_database("a b").source_of(id, given.map(str::to_owned), Some("public.box"));
        assert_eq!(source, wanted);
    }
}
