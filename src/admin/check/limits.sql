-- The server's limits that a fleet can reach, and how much of each is taken. Reserved connections count as taken.
select
    current_setting('max_replication_slots')::bigint as max_replication_slots,
    (select count(*) from pg_replication_slots) as slots,
    current_setting('max_wal_senders')::bigint as max_wal_senders,
    (select count(*) from pg_stat_get_wal_senders()) as senders,
    current_setting('max_connections')::bigint as max_connections,
    (
        select count(*) - 1 from pg_stat_activity
        where datid is not null and usesysid is not null and pid not in (select pid from pg_stat_get_wal_senders())
    )
        + current_setting('superuser_reserved_connections')::bigint
        + coalesce(current_setting('reserved_connections', true)::bigint, 0) as connections
