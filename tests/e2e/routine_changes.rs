//! What skipped no row, or what the relay can mend, pages nobody.

use crate::support::*;

/// Without its index the default table is not audited.
pub(crate) fn unaudited(rig: Rig) -> Rig {
    rig.pg.execute("alter table outbox_messages drop constraint outbox_messages_pkey");
    rig
}

#[test]
fn a_change_that_explains_itself_is_no_gap_even_without_the_audit() {
    let rig = unaudited(Rig::new());
    rig.pg.execute("create role old superuser; create role new superuser; alter publication outbox_relay owner to old");
    rig.insert(2);
    let relay = rig.start();
    for change in [
        "reassign owned by old to new",
        "alter publication outbox_relay owner to postgres",
        "alter publication outbox_relay set (publish = 'insert, truncate')",
    ] {
        rig.pg.execute(change);
        rig.insert(2);
        rig.wait_until_confirmed();
    }
    relay.terminate();
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn with_the_audit_a_lapse_of_the_publication_is_mended_unless_rows_are_deleted() {
    let rig = Rig::new();
    let alter = |change: &str| format!("alter publication outbox_relay {change}");
    let relay = rig.start();
    let again = "drop publication outbox_relay; create publication outbox_relay for table outbox_messages with (publish = 'insert')";
    for change in [&alter("set (publish = 'insert')"), again] {
        rig.pg.execute(change);
        rig.insert(2);
        rig.wait_until_confirmed();
    }
    relay.terminate().never_says("left out");
    let lapse = || {
        for statement in
            [alter("set (publish = 'delete')"), crate::audit::unseen(&rig, 3), alter("set (publish = 'insert')")]
        {
            rig.pg.execute(&statement);
        }
    };
    lapse();
    rig.catch_up().says("left out");
    assert_eq!(rig.verify(), 0);

    rig.pg.execute("delete from outbox_messages");
    rig.pg.until("select n_tup_del > 0 from pg_stat_user_tables where relname = 'outbox_messages'");
    lapse();
    rig.cli("run").exits(3).says("if only for a moment");
}

#[test]
fn a_synced_slot_that_is_ahead_of_the_replicated_state_needs_no_operator() {
    for guarantee in ["at-least-once", "exactly-once"] {
        let mut rig =
            crate::exactly_once::exactly_once(Rig::on(Postgres::start_at_least(17), Kafka::shared()).initialized());
        let mut standby = rig.pg.standby(&["sync_replication_slots=on", "hot_standby_feedback=on"]);
        let relay = rig.set("delivery.guarantee", guarantee).start();
        eventually("the slot is synced", || {
            rig.pg.execute("select pg_log_standby_snapshot()");
            rig.wait_until_confirmed();
            standby.holds("select synced and not temporary from pg_replication_slots")
        });
        // Putting the state back does what losing its last write does.
        rig.pg.execute(
            "create table old_slots as table outbox_relay.slots; create table old_tables as table outbox_relay.tables",
        );
        rig.insert(10);
        let after_events = rig.pg.value("select pg_current_wal_lsn()");
        // A standby copies a slot only while that goes on moving.
        eventually("the synced slot has passed them", || {
            rig.pg.execute("select pg_log_standby_snapshot()");
            rig.wait_until_confirmed();
            standby.holds(&format!("select confirmed_flush_lsn >= '{after_events}' from pg_replication_slots"))
        });
        relay.terminate();
        rig.pg.execute(
            "delete from outbox_relay.slots; insert into outbox_relay.slots table old_slots; insert into outbox_relay.tables table old_tables",
        );
        rig.insert(3);
        standby.until("select count(*) = 13 from outbox_messages");
        rig.pg.crash();
        standby.promote();
        std::mem::swap(&mut rig.pg, &mut standby);
        rig.set("postgres.url", rig.pg.url()).catch_up().never_says("left out");
        eventually("all are readable", || verify(&rig.expected("true"), &rig.records()).is_ok());
        assert!(guarantee == "at-least-once" || rig.verify() == 0);

        // A slot that is moved afterwards is a gap as ever.
        rig.insert(3);
        rig.pg.execute("select pg_replication_slot_advance('outbox_relay', pg_current_wal_lsn())");
        rig.cli("run").exits(3);
    }
}

/// The steps in `docs/guides/upgrade.md`.
fn upgraded() -> Rig {
    let mut rig =
        Rig::on(Postgres::start_version("17", &["fsync=off", "autovacuum=off"]), Kafka::shared()).initialized();
    rig.insert(20);
    rig.pg.execute("checkpoint");
    rig.catch_up();
    rig.pg.upgrade_to("18");
    rig
}

#[test]
fn pg_upgrade_takes_the_slot_and_the_relay_carries_on() {
    let rig = upgraded();
    rig.insert(5);
    rig.cli("check").exits(0);
    rig.catch_up().says("has come through pg_upgrade").never_says("left out");
    rig.insert(5);
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}

#[test]
fn a_slot_that_is_made_by_hand_after_pg_upgrade_hides_no_gap() {
    let rig = upgraded();
    rig.pg.execute("select pg_drop_replication_slot('outbox_relay')");
    rig.insert(5);
    rig.pg.execute("select pg_create_logical_replication_slot('outbox_relay', 'pgoutput')");
    rig.cli("run").exits(3).says("another cluster");
}
