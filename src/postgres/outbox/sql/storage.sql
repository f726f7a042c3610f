-- A text that changes when table $1 or a partition of it is replaced, rewritten or attached, or its column $2 becomes another.
with recursive tree (oid) as (select $1::oid union all select inhrelid from tree join pg_inherits on inhparent = tree.oid)
select concat_ws(' ',
    (select string_agg(oid || ':' || relfilenode, ',' order by oid) from tree join pg_class using (oid)),
    (select string_agg(xmin::text, ',' order by inhrelid) from pg_inherits where inhparent in (select oid from tree)),
    (select concat_ws(':', attnum, atttypid, attcollation) from pg_attribute where attrelid = $1 and attname = $2::text::name))
