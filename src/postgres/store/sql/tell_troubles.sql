-- Stores troubles $3 of slot $1, for its holder in epoch $2 or else for a relay that finds it free. It waits for no lock.
update outbox_relay.slots set troubles = $3, troubled_at = case when $2 is null then now() end
where slot = (
    select slot from outbox_relay.slots
    where slot = $1 and case
        when $2 is null then not exists (select from pg_replication_slots where slot_name = slot and active)
        else epoch = $2 and (coalesce(troubles, '{}') <> $3 or troubled_at is not null)
    end
    for no key update skip locked
)
