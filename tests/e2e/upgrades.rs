//! A database as the first release left it, under the role that its docs gave.

use crate::audit::{behind_proxy, unseen};
use crate::support::*;

/// What that release's `init` stored, with a dead letter and three events in the slot.
pub(crate) fn first_release() -> Rig {
    let mut rig = behind_proxy(Rig::bare());
    let script = rig.cli("init --print").stdout;
    let (released, _) = script.split_once("values (3) on conflict do nothing;").unwrap();
    let (_, table_and_publication) = script.split_once(r#"create table if not exists "outbox_messages""#).unwrap();
    rig.pg.execute(&format!("{released} values (3); create table outbox_messages {table_and_publication}"));
    rig.pg.execute("select pg_create_logical_replication_slot('outbox_relay', 'pgoutput')");
    rig.pg.execute(include_str!("first_release.sql"));
    rig.insert(3);
    let url = rig.toml().lines().find_map(|line| line.strip_prefix("postgres.url = ")).unwrap().replace('"', "");
    rig.set("postgres.url", url.replace("postgres@", "relay@"));
    rig
}

#[test]
fn the_relay_runs_and_audits_before_its_init_and_the_migration_keeps_what_was_stored() {
    let mut rig = first_release();
    rig.cli("init").exits(0).says("from an earlier release");
    rig.cli("check").exits(0).says("from an earlier release");
    let relay = rig.set("outbox.retention", "0s").start();
    rig.pg.execute(&unseen(&rig, 2));
    rig.pg.until("not exists (select from outbox_messages)");
    assert_eq!((relay.metric("events_missed_total"), rig.records().len()), (2.0, 5));

    let script = rig.cli("init --print").stdout;
    rig.pg.execute(&script);
    rig.insert(1);
    rig.wait_until_confirmed();
    assert_eq!(relay.terminate().stderr.matches("from an earlier release").count(), 1);
    rig.unset("outbox.retention").catch_up().never_says("earlier release");
    rig.pg.execute(&unseen(&rig, 1));
    rig.catch_up().says("left out");
    assert_eq!((rig.records().len(), &rig.letters()[0]["error"]), (7, &"too large".into()));
}

#[test]
fn rows_that_an_earlier_release_delivered_in_between_are_no_alarm() {
    let rig = Rig::new();
    rig.insert(3);
    rig.catch_up();
    rig.insert(3);
    // That release moves the slot and its position, and knows nothing of the audit.
    rig.pg.execute(
        "update outbox_relay.slots set position = (pg_replication_slot_advance(slot, pg_current_wal_lsn())).end_lsn",
    );
    rig.catch_up().never_says("left out");
    assert_eq!(rig.verify_against(&rig.expected("seq <= 3")), 0);
}

#[test]
fn a_resend_that_an_earlier_release_left_owing_is_sent_before_and_after_the_migration() {
    for is_migrated in [false, true] {
        let rig = first_release();
        rig.pg.execute("update outbox_relay.tables set resend_after = pg_current_xact_id()");
        rig.cli("status").exits(0).says("3 in public.outbox_messages").says("until `outbox-relay init`");
        if is_migrated {
            rig.pg.execute(&rig.cli("init --print").stdout);
            rig.cli("status").exits(0).says("3 in public.outbox_messages").says("0 events a second");
        }
        rig.catch_up().says("resending");
        rig.cli(&format!("dead-letters retry --error large --to-topic {}", rig.topic)).exits(0).says("delivered 1");
        assert_eq!((rig.records().len(), &rig.status()["pending"]), (4, &0.into()));
    }
}
