//! `status` says what limits a relay that is behind.

use crate::blocks::describe;
use crate::support::*;
use crate::tables::write;

#[test]
fn status_and_the_metric_name_slow_expressions_slow_marks_and_a_slow_kafka() {
    let mut rig = Rig::bare();
    rig.pg.execute(
        "create table events (id serial primary key, topic text, payload text, dispatched_at timestamptz);
        create table switch (is_slow boolean); insert into switch values (false);
        create function slowly(text) returns text stable language sql
            as $$ select $1 from pg_sleep((select case when is_slow then 0.01 else 0 end from public.switch)) $$",
    );
    describe(&mut rig, &["name = 'events'\nvalue = 'slowly(payload)'"]);
    let rig = rig.initialized();
    let relay = rig.start();
    let until_limited_by = |cause: &str| {
        let metric = format!(r#"bottleneck{{cause="{cause}"}}"#);
        eventually(&format!("it is limited by {cause}"), || {
            rig.status()["bottleneck"] == cause && relay.metric(&metric) == 1.0
        });
    };
    let insert = |topic: &str, rows: u32| {
        write(
            &rig,
            &format!(
                "insert into events (topic, payload) select '{topic}', repeat('x', 1000) from generate_series(1, {rows})"
            ),
        );
    };
    rig.pg.execute("update switch set is_slow = true");
    insert("TOPIC", 5000);
    until_limited_by("expressions");
    rig.pg.execute("alter table events add constraint unmarked check (dispatched_at is null) not valid; update switch set is_slow = false");
    until_limited_by("marks");
    rig.cli("status").exits(0).says("limited by    marks");
    rig.pg.execute("alter table events drop constraint unmarked");
    eventually("nothing limits it", || rig.status()["bottleneck"].is_null() && relay.metric("bottleneck") == 0.0);
    insert("TOPIC-missing", 1);
    until_limited_by("kafka");
}
