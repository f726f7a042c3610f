    outbox_table regclass;
begin
    if not exists (select from pg_catalog.pg_roles where rolname = role_name) then
        execute format('create role %I', role_name);
    end if;
    if not (select rolcanlogin from pg_catalog.pg_roles where rolname = role_name) then
        execute format('alter role %I login', role_name);
    end if;
    if to_regrole('rds_replication') is not null then
        execute format('grant rds_replication to %I', role_name);
    elsif not (select rolreplication or rolsuper from pg_catalog.pg_roles where rolname = role_name) then
        execute format('alter role %I replication', role_name);
    end if;
    execute format('grant connect on database %I to %I', current_database(), role_name);
    for outbox in outboxes loop
        outbox_table := outbox.name::regclass;
        execute format('grant usage on schema %s to %I',
            (select relnamespace::regnamespace from pg_catalog.pg_class where oid = outbox_table), role_name);
        execute format('grant select on %s to %I', outbox_table, role_name);
        if outbox.is_marked or exists (
            select from pg_catalog.pg_attribute where attrelid = outbox_table and attname = any(outbox.status_columns)
        ) then
            execute format('grant update on %s to %I', outbox_table, role_name);
        end if;
        if deletes then
            execute format('grant delete on %s to %I', outbox_table, role_name);
        end if;
        -- The audit, resends and retention must see every row.
        if (select relrowsecurity from pg_catalog.pg_class where oid = outbox_table) then
            execute format('alter role %I bypassrls', role_name);
        end if;
    end loop;
end
