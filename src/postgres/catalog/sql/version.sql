-- A number that changes with every change to a lasting table, its place among partitions, its schema, a publication, or an
-- event trigger.
select sum(hashtextextended(version::text, 0))::text from (
    select xmin from pg_class where relkind in ('r', 'p', 'f') and relpersistence <> 't'
    union all select xmin from pg_namespace where nspname !~ '^pg_'
    union all select xmin from pg_inherits
    union all select xmin from pg_event_trigger
    union all select xmin from pg_publication
    union all select xmin from pg_publication_rel
    union all select xmin from ({by_schema}) as by_schema
) as catalog (version)
