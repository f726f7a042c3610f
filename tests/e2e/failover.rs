//! A standby takes the primary's place.

use crate::support::*;

/// Has the standby catch up, ends the primary, and makes the standby the rig's server. It is not promoted yet.
fn switch_to(rig: &mut Rig, standby: Postgres) {
    rig.pg.shut_down_fast(PATIENCE);
    rig.pg = standby;
}

fn both_hosts(first: &Postgres, second: &Postgres) -> String {
    format!("postgres://postgres@127.0.0.1:{},127.0.0.1:{}/postgres", first.port, second.port)
}

#[test]
fn a_slot_left_behind_is_made_up_for_by_a_resend() {
    let mut rig = Rig::new();
    let standby = rig.pg.standby(&[]);
    let relay = rig.set("postgres.url", both_hosts(&standby, &rig.pg)).set("postgres.on_gap", "resend").start();
    let load = rig.load();
    load.run_for(300);
    relay.process.signal(Signal::SIGSTOP);
    load.run_for(50);
    // A frozen relay would hold up the shutdown.
    rig.pg.execute("select pg_terminate_backend(active_pid) from pg_replication_slots where slot_type = 'logical'");
    switch_to(&mut rig, standby);
    rig.pg.promote();
    rig.insert(10);
    relay.process.signal(Signal::SIGCONT);
    relay.until_logged("created slot outbox_relay again");
    rig.insert(10);
    rig.wait_until_confirmed();
    rig.verify();
}

#[test]
fn a_synced_slot_carries_on_after_a_promotion_without_a_gap() {
    // Failover slots begin with Postgres 17.
    let mut rig = Rig::on(Postgres::start_at_least(17), Kafka::shared()).initialized();
    let standby = rig.pg.standby(&["sync_replication_slots=on", "hot_standby_feedback=on"]);
    rig.pg.reconfigure("synchronized_standby_slots", "standby");
    let proxy = Proxy::to(rig.pg.port);
    let (relay, load) = (rig.set("postgres.url", proxy.url()).start(), rig.load());
    eventually("the slot is synced", || {
        rig.pg.execute("select pg_log_standby_snapshot()");
        standby.holds("select synced and not temporary from pg_replication_slots")
    });
    load.run_for(100);
    proxy.redirect(standby.port);
    rig.pg.crash();
    rig.pg = standby;
    drop(load);
    relay.until_unready(seconds(30), "the server is a standby");
    throughout(seconds(20), "it waits", || relay.get("/livez").0 == 200);
    rig.pg.promote();
    rig.insert(10);
    rig.wait_until_confirmed();
    relay.terminate().never_says("gap");
    rig.verify();
}

#[test]
fn a_stopped_standby_in_synchronized_standby_slots_is_named() {
    let rig = Rig::on(Postgres::start_at_least(17), Kafka::shared()).initialized();
    let mut standby = rig.pg.standby(&[]);
    rig.pg.reconfigure("synchronized_standby_slots", "standby");
    let relay = rig.start();
    standby.crash();
    rig.insert(3);
    relay.until_unready(seconds(30), "synchronized_standby_slots = 'standby'");
    rig.cli("check").exits(1).says("synchronized_standby_slots names standby");
    standby.start_again();
    rig.wait_until_confirmed();
    relay.until("streaming");
    assert_eq!(rig.verify(), 0);
}

/// The steps in `docs/guides/upgrade.md`, for an upgrade by dump and restore.
#[test]
fn the_upgrade_runbook_loses_nothing_and_sends_nothing_twice() {
    let mut rig = Rig::on(Postgres::start_version("17", &["fsync=off"]), Kafka::shared()).initialized();
    rig.insert(20);
    rig.catch_up();
    let upgraded = Postgres::start_version("18", &["fsync=off"]);
    upgraded.execute(&rig.cli("init --print").stdout);
    for table in ["outbox_messages", "outbox_relay.slots", "outbox_relay.tables"] {
        let (mut from, mut to) = (rig.pg.client(), upgraded.client());
        let mut restore = to.copy_in(&format!("copy {table} from stdin")).unwrap();
        std::io::copy(&mut from.copy_out(&format!("copy {table} to stdout")).unwrap(), &mut restore).unwrap();
        restore.finish().unwrap();
    }
    upgraded.execute("alter table outbox_messages alter seq restart 21");
    rig.pg = upgraded;
    rig.set("postgres.url", rig.pg.url());
    rig.cli("run").exits(3);
    rig.cli("recover --dry-run").exits(0).says("resend 20 rows");
    rig.cli("recover --existing skip").exits(0);
    rig.insert(5);
    rig.catch_up();
    assert_eq!(rig.verify(), 0);
}
