-- Where each table's events have gone, so that `verify` and `find` know of a move to another Kafka cluster or of a topic's new
-- name. There is one row for each period in which neither changed.
create table if not exists outbox_relay.destinations (
    id          bigint generated always as identity primary key,
    slot        text not null references outbox_relay.slots on delete cascade,
    table_name  text not null,
    brokers     text not null,
    -- Null until a broker has told it.
    cluster_id  text,
    -- Set if the cluster at those brokers has had another id, as one that was rebuilt has.
    replaced_id text,
    replaced_at timestamptz,
    -- JSON: what gives a row its topic.
    topic_rule  text not null,
    -- Null for the current period.
    ended_at    timestamptz,
    -- JSON: which rows had been delivered by then, and which topics got new names.
    ending      text
);

create unique index if not exists one_current_destination on outbox_relay.destinations (slot, table_name) where ended_at is null;

call outbox_relay.grant_to_relays('outbox_relay.destinations', 'select, insert, update, delete');

-- `find` looks for a retried or redirected event's record at this time. It is null in the rows that were there before.
alter table outbox_relay.diverted_events add column if not exists diverted_at timestamptz;
alter table outbox_relay.diverted_events alter column diverted_at set default now();
