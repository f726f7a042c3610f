-- The columns of table $1 in order, each with its base type if it is a domain.
with recursive typed as (
    select attnum, attname, attgenerated, atttypid as type, atttypmod as modifier
    from pg_attribute
    where attrelid = $1 and attnum > 0 and not attisdropped
    union all
    select attnum, attname, attgenerated, typbasetype, greatest(modifier, typtypmod)
    from typed join pg_type on pg_type.oid = type and typtype = 'd'
)
select attname::text, type, modifier, format_type(type, -1), attgenerated <> ''
from typed join pg_type on pg_type.oid = type and typtype <> 'd'
order by attnum
