-- For each of the tables $1, how many rows the server's statistics have seen inserted or updated in it and its partitions. It gives
-- no row if the server keeps no statistics.
with recursive tree (place, oid) as (
    select place, oid from unnest($1) with ordinality as given (oid, place)
    union all select place, inhrelid from tree join pg_inherits on inhparent = tree.oid
)
select sum(pg_stat_get_tuples_inserted(oid) + pg_stat_get_tuples_updated(oid))::bigint
from tree where current_setting('track_counts')::boolean group by place order by place
