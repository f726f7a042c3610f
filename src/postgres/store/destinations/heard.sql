-- Brokers $2 have told slot $1 that their cluster has the id $3.
update outbox_relay.destinations
set cluster_id = $3,
    replaced_id = cluster_id,
    replaced_at = case when cluster_id is not null then now() end
where slot = $1 and brokers = $2 and ended_at is null and cluster_id is distinct from $3
