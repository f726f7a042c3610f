-- The letters of slot $1 with an id from $2 to $3, and of those the ones that $4 to $8 choose. The slot is so written that
-- its index cannot be used: with stale statistics, Postgres would read all the slot's letters for each range.
outbox_relay.dead_letters
where id between $2 and $3 and slot || '' = $1
    and ($4 = '{}' or id = any($4))
    and ($5 = '{}' or topic = any($5))
    and ($6 is null or parked_at >= $6::timestamptz)
    and ($7 is null or parked_at < $7::timestamptz)
    and ($8 is null or strpos(lower(error), lower($8)) > 0)
