-- What a consumer needs, for a database that has no relay. It may be run again.

create schema if not exists outbox_relay;

create table if not exists outbox_relay.inbox (
    consumer   text not null,
    key        text not null,
    handled_at timestamptz not null default now(),
    primary key (consumer, key)
);

create index if not exists inbox_by_age on outbox_relay.inbox (consumer, handled_at);

-- An event that a consumer is trying again, or has set aside. The record's columns are filled when it is set aside.
create table if not exists outbox_relay.inbox_failures (
    consumer      text not null,
    key           text not null,
    attempts      integer not null,
    error         text not null,
    topic         text not null,
    partition     integer not null,
    kafka_offset  bigint not null,
    set_aside_at  timestamptz,
    retry         boolean not null default false,
    timestamp_ms  bigint,
    record_key    bytea,
    record_value  bytea,
    header_names  bytea[],
    header_values bytea[],
    primary key (consumer, key)
);
