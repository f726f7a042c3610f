-- Moves of a relay to another server, recoveries that begin at a given time, and cheaper writes for a slot with many tables.

-- Each of the two servers of a handover has a row.
create table if not exists outbox_relay.handovers (
    slot              text primary key references outbox_relay.slots on delete cascade,
    -- A copy of the row on another cluster means nothing.
    system_identifier bigint not null,
    -- 'left' on the old server. On the new one, 'awaited' and then 'arrived'.
    stage             text not null,
    -- The other server's host and port, and its system identifier.
    other_address     text not null,
    other_identifier  bigint not null,
    -- On the new server: the replication origins of its subscriptions to the old one.
    origins           text[] not null,
    -- Once it has arrived: the old server's relay has delivered the commits up to this position in that server's WAL.
    delivered_to      pg_lsn
);
call outbox_relay.grant_to_relays('outbox_relay.handovers', 'select, insert, update, delete');

alter table outbox_relay.tables
    -- Which rows the resend that is owed leaves out, after `recover --since`.
    add column if not exists resend_since text;

alter table outbox_relay.slots
    -- While this is the slot's position, it stands for the `audit_position` of each table that is owed no resend, and the horizon
    -- below holds for each of them too. A release that does not know of them voids both, by moving the position.
    add column if not exists shared_position pg_lsn,
    add column if not exists shared_horizon xid8;

-- Under a publication `for all tables`, Postgres refuses to update or delete in a table that has no replica identity.
alter table outbox_relay.diverted_events replica identity full;

-- A publication `for all tables` also carries the relay's tables. `handover` puts this on them in the new database, where the old
-- relay's state would overwrite the new one's. A restore also runs as a replica, and is let through.
create or replace function outbox_relay.ignore_subscription() returns trigger
language plpgsql set search_path = pg_catalog, pg_temp as $function$
begin
    if exists (select from pg_stat_subscription where pid = pg_backend_pid()) then
        return null;
    end if;
    if tg_op = 'DELETE' then
        return old;
    end if;
    return new;
end
$function$;
