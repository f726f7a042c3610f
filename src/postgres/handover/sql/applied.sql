-- Looks through slot $1 with publication $2, up to position $3. A transaction counts if it has a row of one of the tables $4, or of one
-- that is gone, or a logical message with prefix $5. It is *applied* if its origin is among $6. It is *owed* unless it is applied and
-- ended by $7 on the old server. Transaction ids are given as their distance from $8. No value leaves the server.
with frames as (
    select lsn, xid::text::bigint as xid, chr(get_byte(data, 0)) as tag, substring(data for 80) as head,
        ('x' || encode(substring(data from 2 for 4), 'hex'))::bit(32)::bigint::oid as relation
    from pg_logical_slot_peek_binary_changes($1::name, $3, null, 'proto_version', '1', 'publication_names', $2, 'messages', 'true')
),
transactions as (
    select xid,
        max(lsn) filter (where tag = 'C') as commit_end,
        bool_or(case tag
            when 'I' then relation = any($4) or relation not in (select oid from pg_class)
            when 'M' then get_byte(head, 1) = 1 and substring(head from 11 for length($5::bytea) + 1) = $5::bytea || '\x00'::bytea
        end) as counts,
        bool_or(tag = 'O' and substring(encode(substring(head from 10), 'escape') from '^pg_\d+') = any($6)) as is_applied,
        bool_or(tag = 'O' and substring(head from 2 for 8) <= pg_lsn_send($7)) as has_ended
    from frames group by xid
),
owed as (select * from transactions where counts and (is_applied and has_ended) is not true)
select
    case when exists (select from owed)
        then (select max(commit_end) from transactions where commit_end < (select min(commit_end) from owed))
        else $3
    end as position,
    (select least(0, min(((xid - $8 + 2147483648) & 4294967295) - 2147483648)) from owed) as horizon_step,
    exists (select from owed where is_applied is not true) as has_own_events
