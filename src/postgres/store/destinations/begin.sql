-- Ends the current period of each table in $3 with $5, and begins one at brokers $2, with the rule in $4 and the cluster id in $6.
with given (name, rule, new_ending, known_id) as (select * from unnest($3, $4, $5, $6)),
ended as (
    update outbox_relay.destinations set ended_at = now(), ending = new_ending
    from given where slot = $1 and table_name = name and ended_at is null
    returning id
)
insert into outbox_relay.destinations (slot, table_name, brokers, cluster_id, topic_rule)
-- The count makes the update come first, since a table has only one current period.
select $1, name, $2, known_id, rule from given where (select count(*) from ended) >= 0
