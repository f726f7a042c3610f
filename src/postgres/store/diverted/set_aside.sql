-- The events of slot $1 that are held, parked or diverted, and that have an id in $2, a row key in $6 or a key in $3. One without
-- an id may also have a key in $7 or a topic in $9. Of each kind it gives $4: first those with the id or row key, and then the newest.
-- A held record starts with its topic, id, key and partition key, so only that start is searched and returned. $5 and $8 are $3
-- and $7 as they stand there.
(
    select 'diverted' as kind, null::bigint as letter, table_name, event_id, null as row_key, topic, key, null::bytea as partition_key,
        null::bytea as record, null as cause, sent_to, null::bigint as written_ms, (extract(epoch from diverted_at) * 1000)::bigint as at_ms
    from outbox_relay.diverted_events
    where slot = $1 and (event_id = any($2) or key = any($3) or event_id is null and (key = any($7) or key is null and topic = any($9)))
    order by (event_id = any($2)) is true desc, diverted_at desc nulls last limit $4
) union all (
    select 'parked', id, table_name, event_id, row_key::text, topic, key, partition_key, null, error, null,
        timestamp_ms, (extract(epoch from parked_at) * 1000)::bigint
    from outbox_relay.dead_letters
    where slot = $1 and (
        event_id = any($2) or row_key = any($6::text[]::jsonb[]) or key = any($3) or partition_key = any($3)
        or event_id is null and (key = any($7) or key is null and topic = any($9))
    )
    order by (event_id = any($2) or row_key = any($6::text[]::jsonb[])) is true desc, id desc limit $4
) union all (
    select 'held', null, table_name, event_id, row_key::text, topic, null, null, substring(record for 8192), cause, null,
        timestamp_ms, (extract(epoch from held_at) * 1000)::bigint
    from outbox_relay.held_events left join outbox_relay.held_topics using (slot, topic)
    where slot = $1 and (
        event_id = any($2) or row_key = any($6::text[]::jsonb[])
        or exists (select from unnest($5) as field where position(field in substring(record for 8192)) > 0)
        or event_id is null and table_name is not null and (
            topic = any($9) or exists (select from unnest($8) as field where position(field in substring(record for 8192)) > 0)
        )
    )
    order by (event_id = any($2) or row_key = any($6::text[]::jsonb[])) is true desc, id desc limit $4
)
