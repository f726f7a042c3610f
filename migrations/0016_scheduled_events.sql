-- Events that wait for their time, and what operators ask of a running relay. Like held events, these outlive their slot.

-- The rows whose time had not come when they were committed. The row itself says what is sent and when.
create table if not exists outbox_relay.scheduled_events (
    -- Events with the same time are sent in this order.
    number     bigint generated always as identity primary key,
    slot       text collate "C" not null,
    table_name text collate "C" not null,
    -- Finds the table again after it has been renamed.
    table_oid  oid not null,
    -- The row's primary key: an object of each column's name and text.
    row_key    jsonb not null,
    -- The row's time, as the relay last saw it.
    due_at     timestamptz not null,
    -- Where the row's commit is in the WAL, if the relay read it from there.
    lsn        pg_lsn not null,
    listed_at  timestamptz not null default clock_timestamp(),
    unique (table_name, row_key, slot)
);
create index if not exists scheduled_events_by_time on outbox_relay.scheduled_events (slot, table_name, due_at, number);
call outbox_relay.grant_to_relays('outbox_relay.scheduled_events', 'select, insert, update, delete');

create table if not exists outbox_relay.pauses (
    slot        text not null,
    -- Empty for a pause of every topic.
    topic       text not null,
    reason      text,
    paused_at   timestamptz not null default now(),
    -- Set by the relay once it sends nothing more of the topic.
    is_in_force boolean not null default false,
    primary key (slot, topic)
);
call outbox_relay.grant_to_relays('outbox_relay.pauses', 'select, insert, update, delete');

-- Events that are to be parked when the relay comes to them.
create table if not exists outbox_relay.skips (
    slot       text not null,
    event_id   text not null,
    -- Null stands for any topic.
    topic      text,
    reason     text not null,
    -- The end of the WAL at the time of asking. A later event with the same id is not meant.
    before_lsn pg_lsn not null,
    primary key (slot, event_id)
);
call outbox_relay.grant_to_relays('outbox_relay.skips', 'select, insert, update, delete');

alter table outbox_relay.slots
    -- What limits the relay while it is behind, for `status`.
    add column if not exists bottleneck text;
