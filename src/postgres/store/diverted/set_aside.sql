-- The events of slot $1 that are held, parked or diverted, and that have an id in $2 or a key in $3. Of each kind, the newest $4.
-- A held record starts with its topic, id, key and partition key, so only that start is searched and returned.
(
    select 'diverted' as kind, null::bigint as letter, table_name, event_id, topic, key, null::bytea as record, null as cause, sent_to,
        null::bigint as written_ms, (extract(epoch from diverted_at) * 1000)::bigint as at_ms
    from outbox_relay.diverted_events
    where slot = $1 and (event_id = any($2) or key = any($3))
    order by diverted_at desc nulls last limit $4
) union all (
    select 'parked', id, table_name, event_id, topic, key, null, error, null, timestamp_ms, (extract(epoch from parked_at) * 1000)::bigint
    from outbox_relay.dead_letters
    where slot = $1 and (event_id = any($2) or key = any($3) or partition_key = any($3))
    order by id desc limit $4
) union all (
    select 'held', null, table_name, event_id, topic, null, substring(record for 8192), cause, null,
        timestamp_ms, (extract(epoch from held_at) * 1000)::bigint
    from outbox_relay.held_events left join outbox_relay.held_topics using (slot, topic)
    where slot = $1 and (event_id = any($2) or exists (select from unnest($5) as field where position(field in substring(record for 8192)) > 0))
    order by id desc limit $4
)
