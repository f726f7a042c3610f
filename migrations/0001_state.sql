-- The relay's own state. Every statement may be run again.

create schema if not exists outbox_relay;

create table if not exists outbox_relay.migrations (
    version    integer primary key,
    applied_at timestamptz not null default now()
);

-- One row for each relay, that is, for each replication slot.
create table if not exists outbox_relay.slots (
    slot              text primary key,
    -- 'making' until init has made the slot; then 'own'. 'adopted' if another program made it.
    origin            text not null,
    publication       text not null,
    publication_oid   oid,
    system_identifier bigint not null,
    -- Raised by whoever takes the slot. A relay's writes count only while the epoch is its own.
    epoch             bigint not null default 0,
    -- Stored before it is confirmed, so a slot found beyond it was moved by someone else.
    position          pg_lsn,
    -- A gap that was seen in the stream and leaves no trace in the catalog.
    gap               text,
    updated_at        timestamptz not null default now()
);

-- One row for each outbox table of each relay.
create table if not exists outbox_relay.tables (
    slot         text not null references outbox_relay.slots on delete cascade,
    table_name   text not null,
    -- The catalog rows that decide whether the table's inserts are published. A change is a gap.
    identity     text not null,
    -- Every row written by a transaction id below this one has been delivered.
    horizon      xid8,
    -- Set while a resend is owed. It starts when the writers older than this id have finished.
    resend_after xid8,
    -- Whether this relay keeps the table's status columns.
    marks        boolean not null,
    primary key (slot, table_name)
);

create unique index if not exists one_slot_marks_a_table on outbox_relay.tables (table_name) where marks;

-- Events that were given up. A letter holds the whole event, so it outlives its row and its slot.
create table if not exists outbox_relay.dead_letters (
    id               bigint generated always as identity primary key,
    slot             text not null,
    -- The same each time one event is read, so a crash does not park it twice.
    fingerprint      bytea not null,
    parked_at        timestamptz not null default now(),
    error            text not null,
    attempts         integer not null,
    -- Null for a logical message.
    table_name       text,
    event_id         text,
    topic            text,
    key              bytea,
    lsn              pg_lsn not null,
    timestamp_ms     bigint not null,
    -- A record that the sink refused:
    partition_key    bytea,
    partition        integer,
    value            bytea,
    header_names     bytea[],
    header_values    bytea[],
    -- or a row that gave no record, as Postgres's text:
    column_names     text[],
    column_types     oid[],
    column_modifiers integer[],
    column_values    bytea[],
    unique (slot, fingerprint)
);
