-- An `enqueue` that reads the catalog once for each plan, takes a time, a type, bytes and a table, and has a form for
-- batches. And the events that a consumer could not handle.

do $type$ begin if to_regtype('outbox_relay.layout') is null then
    -- How to insert into one table. Nothing here depends on the role, since a plan outlasts SET ROLE.
    create type outbox_relay.layout as (
        outbox regclass,
        -- The statements that `enqueue` has written out suit it, so it needs no dynamic SQL.
        is_standard boolean,
        -- It is standard, and has the columns partition_key and headers.
        is_default boolean,
        -- The optional arguments that it has a column for.
        takes text[],
        -- An id is drawn from the sequence, or else from the default, or else at random.
        id_sequence regclass,
        id_default text,
        -- Set if no column holds the dedup key. The id is then a hash of this and the key, and refuses the repeat.
        id_seed text,
        has_aggregate_id boolean,
        -- A conflict on this column means that the event is there already.
        dedup_column text,
        is_unique_alone boolean,
        on_conflict text,
        -- These take an id as $1, and the arguments of `insert_event` from the topic on as $2 to $9.
        insert_with_id text,
        insert_without_id text,
        -- This takes an array for each.
        insert_many text,
        -- The row that an `event` with those nine values as `p1` to `p9` becomes.
        select_list text
    );
end if; end $type$;

create or replace function outbox_relay.read_layout(outbox regclass) returns outbox_relay.layout
language plpgsql strict set search_path = pg_catalog, pg_temp set plan_cache_mode = force_generic_plan as $function$
declare
    -- With or without a zone, a column reads this as the same moment in UTC.
    in_utc constant text := $$to_char(%s at time zone 'UTC', 'YYYY-MM-DD HH24:MI:SS.US"+00"')$$;
    -- Debezium's table holds the topic without its prefix.
    bare_topic constant text := $$regexp_replace($2, '^outbox\.event\.', '')$$;
    layout outbox_relay.layout;
    columns text[];
    unique_columns text[];
    has_deferrable boolean;
    topic_column text;
    payload_column text;
    key_column text;
    key_takes_partition_key boolean;
    target record;
    value text;
    value_type regtype;
    prefix text;
    suffix text;
    names text[] := '{}';
    row_values text[] := '{}';
    select_list text[] := '{}';
    standard_names text[] := '{}';
begin
    select array_agg(attname::text),
        array_agg(attname::text) filter (where (attname <> 'id' or atttypid in ('uuid'::regtype, 'text'::regtype, 'varchar'::regtype))
            and attnum = any(indexes.alone)),
        bool_or(indexes.has_deferrable)
    into columns, unique_columns, has_deferrable
    from pg_attribute, (
        select array_agg(indkey[0]) filter (where indisunique and indimmediate and indisvalid and indnkeyatts = 1 and indpred is null) as alone,
            bool_or(not indimmediate) as has_deferrable
        from pg_index where indrelid = outbox
    ) as indexes
    where attrelid = outbox and attnum > 0 and not attisdropped and attgenerated = '';

    select (array_agg(name order by place) filter (where place <= 3))[1],
        (array_agg(name order by place) filter (where place in (4, 5)))[1],
        (array_agg(name order by place) filter (where place > 5))[1]
    into topic_column, payload_column, key_column
    from unnest('{topic,exchange,aggregatetype,payload,message,dedup_key,routing-key,routing_key,aggregateid}'::text[])
        with ordinality as known (name, place)
    where name = any(columns);
    if topic_column is null or payload_column is null then
        raise undefined_column using
            message = format('%s has no column for the %s', outbox, case when topic_column is null then 'topic' else 'payload' end),
            hint = 'enqueue needs a table in one of the known layouts. Write to any other with an INSERT.';
    end if;

    layout.outbox := outbox;
    if 'id' = any(unique_columns) and coalesce(key_column, 'aggregateid') = 'aggregateid' then
        layout.id_seed := outbox::text;
    end if;
    layout.has_aggregate_id := key_column is not distinct from 'aggregateid';
    layout.dedup_column := case when layout.id_seed is null then key_column else 'id' end;
    layout.is_unique_alone := coalesce(layout.dedup_column = any(unique_columns), false);
    -- Naming the column needs SELECT on it, but without a name Postgres refuses a table that has a deferrable key.
    layout.on_conflict := case when has_deferrable and layout.is_unique_alone
        then format(' on conflict (%I) do nothing', layout.dedup_column) else ' on conflict do nothing' end;
    key_takes_partition_key := key_column <> 'dedup_key' and 'partition_key' <> all(columns);
    layout.takes := array_remove(array[
        case when layout.dedup_column is not null then 'dedup_key' end,
        case when key_takes_partition_key or 'partition_key' = any(columns) then 'partition_key' end,
        case when key_takes_partition_key is not true or layout.id_seed is not null then 'both keys' end,
        case when 'headers' = any(columns) then 'headers' end,
        case when columns && '{type,headers}' then 'event_type' end,
        case when 'not_before' = any(columns) then 'not_before' end
    ], null);

    for target in
        select attname::text as name, atttypid::regtype as type, attidentity <> '' as is_identity,
            (select typcategory = 'S' from pg_type where oid = atttypid) as is_text,
            attnotnull and not atthasdef as needs_value,
            case when atthasdef then (select pg_get_expr(adbin, adrelid) from pg_attrdef where adrelid = outbox and adnum = attnum) end as default_value
        from pg_attribute
        where attrelid = outbox and attnum > 0 and attname::text = any(columns) and attname::text = any(array[
            'id', topic_column, payload_column, key_column, 'partition_key', 'headers', 'type', 'not_before',
            'created_at', 'inserted_at', 'updated_at'
        ])
        order by attname <> 'id'
    loop
        continue when target.name in ('created_at', 'inserted_at', 'updated_at') and not target.needs_value;
        -- $1 id, $2 topic, $3 payload, $4 dedup_key, $5 partition_key, $6 headers, $7 not_before, $8 event_type, $9 payload_bytes
        value := case target.name
            when 'id' then '$1'
            when 'aggregatetype' then bare_topic
            when topic_column then '$2'
            when payload_column then '$3'
            when key_column then case when key_takes_partition_key then 'coalesce($5, $4, $1)' else 'coalesce($4, $1)' end
            when 'partition_key' then '$5'
            when 'headers' then $$case when $8 is null then $6 else coalesce($6, '{}') || jsonb_build_object('type', $8) end$$
            when 'type' then case when not target.needs_value then '$8'
                else format('coalesce($8, %s)', case when topic_column = 'aggregatetype' then bare_topic else '$2' end) end
            when 'not_before' then case when target.needs_value then 'coalesce($7, now())' else '$7' end
            else format(in_utc, 'now()')
        end;
        value_type := case when target.name in (payload_column, 'headers') then 'jsonb' when target.name = 'not_before' then 'timestamptz' else 'text' end;
        prefix := '';
        suffix := '';
        if target.type <> value_type then
            value := format(case when target.name = 'not_before' then in_utc else '%s::text' end, value);
            if target.type = 'bytea'::regtype then
                value := format($$convert_to(%s, 'UTF8')$$, value);
            -- Text gets no cast to the column's type, which would cut what is too long.
            elsif not target.is_text then
                suffix := '::' || format_type(target.type, -1);
            end if;
        end if;

        if target.name = 'id' then
            if target.is_identity then
                layout.id_sequence := pg_get_serial_sequence(outbox::text, 'id');
            elsif target.default_value ~ $$^nextval\('[^']+'::regclass\)$$ then
                layout.id_sequence := split_part(target.default_value, '''', 2);
            else
                layout.id_default := nullif(target.default_value, 'gen_random_uuid()');
            end if;
        elsif target.name = payload_column and target.type = 'bytea'::regtype then
            value := format('coalesce($9, %s)', value);
            layout.takes := layout.takes || 'payload_bytes'::text;
        elsif target.name not in (topic_column, payload_column) and target.default_value is not null then
            prefix := 'coalesce(';
            suffix := format('%s, %s)', suffix, target.default_value);
        end if;
        names := names || quote_ident(target.name);
        row_values := row_values || (prefix || value || suffix);
        select_list := select_list || format('%s%s%s as %I', prefix, replace(value, '$', 'event.p'), suffix, target.name);
        if (case target.name
            when 'id' then target.type = 'uuid'::regtype and layout.id_default is null
            when 'payload' then target.type in ('jsonb'::regtype, 'json'::regtype)
            when 'headers' then target.type in ('jsonb'::regtype, 'json'::regtype) and target.default_value is null
            when 'partition_key' then target.is_text and target.default_value is null
            when 'not_before' then not target.needs_value
            else target.name in ('topic', 'dedup_key') and target.is_text
        end) then
            standard_names := standard_names || target.name;
        end if;
    end loop;

    layout.is_standard := standard_names = names and names @> '{id,topic,dedup_key,payload}' and has_deferrable is not true;
    layout.is_default := layout.is_standard and names @> '{partition_key,headers}';
    layout.select_list := array_to_string(select_list, ', ');
    layout.insert_with_id := format('insert into %s (%s) overriding system value values (%s)',
        outbox, array_to_string(names, ', '), array_to_string(row_values, ', '));
    layout.insert_without_id := format('insert into %s (%s) values (%s)',
        outbox, array_to_string(names[2:], ', '), array_to_string(row_values[2:], ', '));
    layout.insert_many := format('insert into %s (%s) overriding system value select %s from (
            select unnest($1), unnest($2), unnest($3), unnest($4), unnest($5), unnest($6), unnest($7), unnest($8), unnest($9)
        ) as event (p1, p2, p3, p4, p5, p6, p7, p8, p9)', outbox, array_to_string(names, ', '), layout.select_list);
    return layout;
end
$function$;

-- Labelled immutable so that Postgres calls it while it plans, when its argument is a constant. A plan that names a
-- table as a constant is made again when that table or the search path changes, so the result does not go stale.
create or replace function outbox_relay.layout_of(outbox regclass) returns outbox_relay.layout
language plpgsql strict immutable as $function$
begin
    return outbox_relay.read_layout(outbox);
end
$function$;

-- The layout of the outbox_messages on the caller's search path. Postgres keeps a plan when a new table comes to hide
-- the one that it names, so that is checked wherever this name is a constant.
create or replace function outbox_relay.default_layout() returns outbox_relay.layout language plpgsql as $function$
begin
    if pg_table_is_visible('outbox_messages'::regclass) then
        return outbox_relay.layout_of('outbox_messages');
    end if;
    return outbox_relay.read_layout('outbox_messages'::text::regclass);
end
$function$;

-- Null if the id comes from a sequence that the caller may not use.
create or replace function outbox_relay.new_id(
    layout outbox_relay.layout, topic text, payload jsonb, dedup_key text, partition_key text, event_type text
) returns text language plpgsql as $function$
declare
    -- A dedup key that comes alone is also the aggregateid, so it may name an entity with many events. Only one with the
    -- same payload is then a repeat.
    may_name_entity constant boolean := layout.has_aggregate_id and partition_key is null and event_type is null;
    id text;
begin
    if layout.id_seed is not null and dedup_key is not null then
        -- The database and the table go in so that a consumer of several outboxes can tell their events apart.
        id := left(encode(sha256(convert_to(jsonb_build_array(
            current_database(), layout.id_seed, regexp_replace(topic, '^outbox\.event\.', ''), dedup_key,
            case when may_name_entity then payload end
        )::text, 'UTF8')), 'hex'), 32);
        -- The version and variant of a uuid whose bits are the application's own.
        return overlay(overlay(id placing '8' from 13) placing '8' from 17)::uuid;
    elsif layout.id_sequence is not null then
        return case when has_sequence_privilege(layout.id_sequence, 'usage, update') then nextval(layout.id_sequence) end;
    elsif layout.id_default is not null then
        execute format('select (%s)::text', layout.id_default) into id;
        return id;
    end if;
    return gen_random_uuid();
end
$function$;

-- Fails unless the table has a column for each of these arguments. Returns the layout as it is now, since a plan that
-- was made under an old snapshot can have missed a new column.
create or replace function outbox_relay.require_columns(outbox regclass, arguments text[]) returns outbox_relay.layout
language plpgsql as $function$
declare
    layout constant outbox_relay.layout := outbox_relay.read_layout(outbox);
    lacking constant text := (select name from unnest(arguments) as name where name <> all(layout.takes) limit 1);
begin
    if lacking is null then
        return layout;
    end if;
    raise undefined_column using
        message = format('%s has no column for the %s', outbox, replace(lacking, 'both keys', 'dedup_key beside a partition_key')),
        hint = format(case lacking
            when 'not_before' then 'Leave the time out, or have the table''s owner run: alter table %1$s add column not_before timestamptz; '
                || 'create index on %1$s (not_before) where not_before is not null;'
            when 'payload_bytes' then 'Bytes need a payload column of type bytea. Write them to a second table, and add it to outbox.tables: '
                || 'create table outbox_bytes (like %1$s including all); alter table outbox_bytes alter payload type bytea using null;'
            when 'dedup_key' then 'Leave the key out, or have the table''s owner run: alter table %1$s add column dedup_key text unique;'
            when 'both keys' then 'Its one key column holds either. Leave one out, or have the table''s owner run: '
                || 'alter table %1$s add column dedup_key text unique, add column partition_key text;'
            when 'partition_key' then 'Leave the key out, or have the table''s owner run: alter table %1$s add column partition_key text;'
            else 'Leave it out, or have the table''s owner run: alter table %1$s add column headers jsonb;'
        end, outbox);
end
$function$;

-- Inserts into a table of any known layout, and returns the id, or null if the key is there already. Any other conflict
-- is an error. It needs only INSERT.
create or replace function outbox_relay.insert_dynamically(
    layout outbox_relay.layout, id text, topic text, payload jsonb, dedup_key text, partition_key text, headers jsonb,
    not_before timestamptz, event_type text, payload_bytes bytea, has_conflicted boolean
) returns text language plpgsql as $function$
declare
    arguments constant text[] := array_remove(array[
        case when dedup_key is not null then 'dedup_key' end,
        case when partition_key is not null then 'partition_key' end,
        case when dedup_key is not null and partition_key is not null then 'both keys' end,
        case when headers <> '{}' then 'headers' end,
        case when not_before is not null then 'not_before' end,
        case when event_type is not null then 'event_type' end,
        case when payload_bytes is not null then 'payload_bytes' end
    ], null);
    statement text;
    returning_id text;
    inserted_id text;
    is_there boolean;
    conflict_schema text;
    conflict_index text;
begin
    if not arguments <@ layout.takes then
        layout := outbox_relay.require_columns(layout.outbox, arguments);
    end if;
    id := coalesce(id, outbox_relay.new_id(layout, topic, payload, dedup_key, partition_key, event_type));
    statement := case when id is null then layout.insert_without_id else layout.insert_with_id end;
    -- Returning a column needs SELECT on it.
    returning_id := case when id is null then ' returning id::text' else ' returning $1' end;

    if not has_conflicted then
        execute statement || case when dedup_key is null then '' else layout.on_conflict end || returning_id into inserted_id
            using id, topic, payload, dedup_key, partition_key, headers, not_before, event_type, payload_bytes;
        if inserted_id is not null or dedup_key is null then
            return inserted_id;
        end if;
    end if;

    if layout.is_unique_alone and has_column_privilege(layout.outbox, layout.dedup_column, 'select') then
        execute format('select true from %s where %I = %L', layout.outbox, layout.dedup_column,
            case when layout.id_seed is null then dedup_key else id end) into is_there;
        if is_there then
            return null;
        end if;
    end if;

    -- Only an error tells what conflicted. Catching one takes a subtransaction, which is why this is the last resort.
    begin
        execute statement || returning_id into inserted_id
            using id, topic, payload, dedup_key, partition_key, headers, not_before, event_type, payload_bytes;
        if inserted_id is null then
            -- A trigger took the row, as it did the first time. This undoes whatever it did again.
            raise sqlstate 'OR001';
        end if;
        return inserted_id;
    exception
        when sqlstate 'OR001' then
            return null;
        when unique_violation then
            get stacked diagnostics conflict_schema = schema_name, conflict_index = constraint_name;
            if dedup_key is not null and exists (
                select from pg_catalog.pg_index
                join pg_catalog.pg_class on pg_class.oid = indexrelid
                join pg_catalog.pg_namespace on pg_namespace.oid = relnamespace
                join pg_catalog.pg_attribute on attrelid = indrelid and attname = layout.dedup_column
                where nspname = conflict_schema and relname = conflict_index
                    and layout.outbox in (indrelid::regclass, pg_partition_root(indrelid))
                    and (attnum = any(indkey) or indexprs::text like '%:varattno ' || attnum || ' %')
            ) then
                return null;
            end if;
            raise;
    end;
end
$function$;

-- Inserts into the outbox_messages on the caller's search path. Postgres keeps the plans of the statements that are
-- written out here, and plans each only when it is reached. Every step before them adds to the cost of each event.
create or replace function outbox_relay.enqueue(
    topic text,
    payload jsonb,
    dedup_key text default null,
    partition_key text default null,
    headers jsonb default null
) returns text language plpgsql as $function$
declare
    id uuid;
begin
    if (outbox_relay.layout_of('outbox_messages')).is_standard and partition_key is null and headers is null
        and pg_table_is_visible('outbox_messages'::regclass)
    then
        id := gen_random_uuid();
        insert into outbox_messages (id, topic, payload, dedup_key)
        values (id, topic, payload, coalesce(dedup_key, id::text)) on conflict do nothing;
    elsif (outbox_relay.layout_of('outbox_messages')).is_default and pg_table_is_visible('outbox_messages'::regclass) then
        id := gen_random_uuid();
        insert into outbox_messages (id, topic, payload, dedup_key, partition_key, headers)
        values (id, topic, payload, coalesce(dedup_key, id::text), partition_key, headers) on conflict do nothing;
    end if;
    if found then
        return id;
    end if;
    return outbox_relay.insert_dynamically(
        outbox_relay.default_layout(), id::text, topic, payload, dedup_key, partition_key, headers, null, null, null, id is not null
    );
end
$function$;

-- The same with every argument. A null layout stands for the outbox_messages on the caller's search path.
create or replace function outbox_relay.insert_event(
    layout outbox_relay.layout, topic text, payload jsonb, dedup_key text, partition_key text, headers jsonb,
    not_before timestamptz, event_type text, payload_bytes bytea
) returns text language plpgsql as $function$
declare
    id uuid;
begin
    if layout.outbox is null then
        if not_before is null and payload_bytes is null then
            if event_type is null then
                return outbox_relay.enqueue(topic, payload, dedup_key, partition_key, headers);
            elsif (outbox_relay.layout_of('outbox_messages')).is_default and pg_table_is_visible('outbox_messages'::regclass) then
                id := gen_random_uuid();
                insert into outbox_messages (id, topic, payload, dedup_key, partition_key, headers)
                values (id, topic, payload, coalesce(dedup_key, id::text), partition_key, coalesce(headers, '{}') || jsonb_build_object('type', event_type))
                on conflict do nothing;
                if found then
                    return id;
                end if;
            end if;
        end if;
        layout := outbox_relay.default_layout();
    end if;
    return outbox_relay.insert_dynamically(
        layout, id::text, topic, payload, dedup_key, partition_key, headers, not_before, event_type, payload_bytes, id is not null
    );
end
$function$;

-- The same for many events, in order. The arrays go by position, and one that is null stands for an array of nulls.
create or replace function outbox_relay.insert_events(
    layout outbox_relay.layout, topics text[], payloads jsonb[], dedup_keys text[], partition_keys text[], headers jsonb[],
    not_befores timestamptz[], event_types text[], payloads_bytes bytea[]
) returns text[] language plpgsql as $function$
declare
    known outbox_relay.layout := layout;
    arguments constant text[] := array_remove(array[
        case when dedup_keys is not null then 'dedup_key' end,
        case when partition_keys is not null then 'partition_key' end,
        case when dedup_keys is not null and partition_keys is not null then 'both keys' end,
        case when headers is not null then 'headers' end,
        case when not_befores is not null then 'not_before' end,
        case when event_types is not null then 'event_type' end,
        case when payloads_bytes is not null then 'payload_bytes' end
    ], null);
    ids text[];
    inserted bigint;
begin
    if known.outbox is null then
        known := outbox_relay.default_layout();
    end if;
    -- One statement for all takes a subtransaction, which a few events are not worth.
    if cardinality(topics) >= 10 and arguments <@ known.takes
        and (known.id_sequence is null or has_sequence_privilege(known.id_sequence, 'usage, update'))
    then
        if known.is_standard then
            ids := array(select gen_random_uuid()::text from generate_series(1, cardinality(topics)));
        else
            ids := array(
                select outbox_relay.new_id(known, topic, payload, key, entity, event_type)
                from unnest(topics, payloads, dedup_keys, partition_keys, event_types) as event (topic, payload, key, entity, event_type)
            );
        end if;
        begin
            execute known.insert_many
                using ids, topics, payloads, dedup_keys, partition_keys, headers, not_befores, event_types, payloads_bytes;
            get diagnostics inserted = row_count;
            if inserted < cardinality(topics) then
                raise sqlstate 'OR001';
            end if;
            return ids;
        exception when unique_violation or sqlstate 'OR001' then
            -- Only one event at a time tells which of them were not inserted.
        end;
    end if;
    return array(
        select outbox_relay.insert_event(layout, topic, payload, dedup_key, partition_key, own_headers, not_before, event_type, payload_bytes)
        from unnest(topics, payloads, dedup_keys, partition_keys, headers, not_befores, event_types, payloads_bytes)
            as event (topic, payload, dedup_key, partition_key, own_headers, not_before, event_type, payload_bytes)
    );
end
$function$;

-- The topic is a varchar so that a call which suits both forms is not ambiguous: Postgres prefers text. Postgres puts
-- this body into the caller's statement, so the layout of a chosen table is read once for each plan of that statement.
create or replace function outbox_relay.enqueue(
    topic varchar,
    payload jsonb,
    dedup_key text default null,
    partition_key text default null,
    headers jsonb default null,
    not_before timestamptz default null,
    event_type text default null,
    payload_bytes bytea default null,
    outbox regclass default null
) returns text language sql as $function$
    select outbox_relay.insert_event(
        outbox_relay.layout_of(outbox), topic, payload, dedup_key, partition_key, headers, not_before, event_type, payload_bytes
    )
$function$;

-- They run with the caller's rights. Whoever may call `enqueue` needs them, whatever the default privileges are.
grant usage on type outbox_relay.layout to public;
grant execute on function outbox_relay.read_layout, outbox_relay.layout_of, outbox_relay.default_layout, outbox_relay.new_id,
    outbox_relay.require_columns, outbox_relay.insert_dynamically, outbox_relay.insert_event, outbox_relay.insert_events,
    outbox_relay.enqueue(varchar, jsonb, text, text, jsonb, timestamptz, text, bytea, regclass) to public;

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
