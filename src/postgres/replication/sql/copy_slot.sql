-- Copies slot {slot}, if walsender {walsender} holds it, and a slot and a walsender are left for others, such as a backup.
select count(pg_copy_logical_replication_slot(slot_name, {copy}, true))
from pg_replication_slots
where slot_name = {slot} and active_pid = {walsender}
    and (select count(*) + 1 from pg_replication_slots) < current_setting('max_replication_slots')::int
    and (select count(*) from pg_stat_replication) < current_setting('max_wal_senders')::int
