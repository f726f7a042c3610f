-- The ascending sequences that fill a column of table $1, with that column and the greatest value that both allow.
select s.seqrelid::regclass::text as sequence, attname::text as "column",
    least(seqmax, case atttypid when 'int2'::regtype then 32767 when 'int4'::regtype then 2147483647 end) as most
from pg_attribute, lateral (
    select objid from pg_depend
    where classid = 'pg_class'::regclass and refclassid = classid and refobjid = attrelid and refobjsubid = attnum and deptype = 'i'
    union
    select refobjid from pg_attrdef d join pg_depend on classid = 'pg_attrdef'::regclass and objid = d.oid
    where adrelid = attrelid and adnum = attnum and refclassid = 'pg_class'::regclass
) as sources (source)
join pg_sequence s on s.seqrelid = source
where attrelid = $1 and not attisdropped and seqincrement > 0 and atttypid in ('int2'::regtype, 'int4'::regtype, 'int8'::regtype)
