-- Writing events from any language. Both functions run with the caller's rights.

-- This opens the functions to every role. The relay's tables stay closed.
grant usage on schema outbox_relay to public;

-- Inserts into the outbox_messages on the caller's search path, in whichever recognised layout it has. Returns the
-- event's id, or null if the key is there already. It reads no row, so that it needs only INSERT.
create or replace function outbox_relay.enqueue(
    topic text,
    payload jsonb,
    dedup_key text default null,
    partition_key text default null,
    headers jsonb default null
) returns text language plpgsql as $function$
declare
    outbox constant regclass := 'outbox_messages'::text::regclass;
    -- With or without a zone, a column reads this as the same moment in UTC.
    now_in_utc constant text := to_char(now() at time zone 'UTC', 'YYYY-MM-DD HH24:MI:SS.US"+00"');
    columns text[];
    needs_value text[];
    bytea_columns text[];
    id_expression text;
    id text;
    target record;
    target_name text;
    names text[] := '{}';
    literals text[] := '{}';
    statement text;
    inserted bigint;
begin
    select array_agg(attname::text),
        array_agg(attname::text) filter (where attnotnull and not atthasdef and attidentity = ''),
        array_agg(attname::text) filter (where atttypid = 'bytea'::regtype),
        max(case
            when attname <> 'id' then null
            when atthasdef then (select pg_get_expr(adbin, adrelid) from pg_catalog.pg_attrdef where adrelid = outbox and adnum = attnum)
            when attidentity = '' then 'gen_random_uuid()'
            when has_sequence_privilege(pg_get_serial_sequence(outbox::text, 'id'), 'usage')
                then format('nextval(%L)', pg_get_serial_sequence(outbox::text, 'id'))
        end)
    into columns, needs_value, bytea_columns, id_expression
    from pg_catalog.pg_attribute where attrelid = outbox and attnum > 0 and not attisdropped;

    if id_expression is not null then
        execute format('select (%s)::text', id_expression) into id;
    elsif 'id' <> all(columns) then
        id := gen_random_uuid();
    end if;

    -- Debezium's table holds the topic without its prefix.
    if 'aggregatetype' = any(columns) and not columns && '{topic,exchange}' then
        topic := regexp_replace(topic, '^outbox\.event\.', '');
    end if;

    for target in
        select * from (values
            ('{id}'::text[], id, null),
            ('{topic,exchange,aggregatetype}', topic, 'topic'),
            ('{payload,message}', payload::text, 'payload'),
            ('{dedup_key,routing-key,routing_key,aggregateid}', coalesce(dedup_key, id), case when dedup_key is not null then 'dedup_key' end),
            ('{partition_key}', partition_key, case when partition_key is not null then 'partition_key' end),
            ('{headers}', headers::text, case when headers <> '{}' then 'headers' end),
            ('{type}', case when 'type' = any(needs_value) then topic end, null),
            ('{created_at}', case when 'created_at' = any(needs_value) then now_in_utc end, null),
            ('{inserted_at}', case when 'inserted_at' = any(needs_value) then now_in_utc end, null),
            ('{updated_at}', case when 'updated_at' = any(needs_value) then now_in_utc end, null)
        ) as targets (candidates, value, argument)
    loop
        target_name := (select name from unnest(target.candidates) with ordinality as c (name, place)
                        where name = any(columns) order by place limit 1);
        if target_name is null and target.argument is not null then
            raise undefined_column using
                message = format('%s has no column for the %s', outbox, target.argument),
                hint = format('Add a column named %s, or leave the argument out.', target.argument);
        elsif target_name is not null and (target.value is not null or target.argument is not null) then
            names := names || quote_ident(target_name);
            literals := literals || case when target_name = any(bytea_columns)
                then quote_nullable(convert_to(target.value, 'UTF8')) else quote_nullable(target.value) end;
        end if;
    end loop;

    -- Naming the key's column in the conflict clause would need SELECT on it.
    statement := format('insert into %s (%s) overriding system value values (%s) %s', outbox,
        array_to_string(names, ', '), array_to_string(literals, ', '), case when dedup_key is not null then 'on conflict do nothing' end);
    if id is null then
        -- An identity column whose sequence the caller may not use.
        execute statement || ' returning id::text' into id;
        return id;
    end if;
    execute statement;
    get diagnostics inserted = row_count;
    return case when inserted > 0 then id end;
end
$function$;

-- Writes the event to the WAL alone, as a transactional logical message in format 1. Returns the event's id.
create or replace function outbox_relay.emit(
    topic text,
    payload jsonb,
    dedup_key text default null,
    partition_key text default null,
    headers jsonb default null
) returns text language plpgsql as $function$
declare
    id constant text := gen_random_uuid();
    message jsonb := jsonb_build_object('version', 1, 'id', id, 'topic', topic,
        'dedup_key', coalesce(dedup_key, id), 'partition_key', partition_key, 'headers', headers);
begin
    if topic is null then
        raise null_value_not_allowed using message = 'the topic is null';
    end if;
    -- An absent payload is a tombstone, which is not the same as JSON's null.
    if payload is not null then
        message := message || jsonb_build_object('payload', payload);
    end if;
    perform pg_catalog.pg_logical_emit_message(true, 'outbox_relay', convert_to(message::text, 'UTF8'));
    return id;
end
$function$;
