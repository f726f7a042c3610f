-- A running subscription that writes to table $1, and a publication of that table with comment $2 that no slot here uses. `init` records
-- the schema's first version before it makes one, so one that is older came with a dump of a database that has a relay.
select subname::text, pubname::text
from pg_subscription s, pg_publication p
where subenabled and exists (
        select from pg_subscription_rel
        where srsubid = s.oid and (srrelid = $1 or $1 in (select relid::oid from pg_partition_ancestors(srrelid)))
    )
    and exists (select from pg_publication_rel where prpubid = p.oid and prrelid = $1)
    and obj_description(p.oid, 'pg_publication') = $2
    and age(p.xmin) > (select age(xmin) from outbox_relay.migrations where version = 1)
    and pubname::text not in (select publication from outbox_relay.slots)
limit 1
