-- The inbox, in which a consumer notes the events that it has handled. This file also stands alone, for a database
-- that has consumers and no relay.

create schema if not exists outbox_relay;

create table if not exists outbox_relay.inbox (
    consumer   text not null,
    key        text not null,
    handled_at timestamptz not null default now(),
    primary key (consumer, key)
);

create index if not exists inbox_by_age on outbox_relay.inbox (consumer, handled_at);
