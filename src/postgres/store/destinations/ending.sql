-- The transaction and the time of the last write of slot $1's state, and the topics of which it holds events.
select next_xid - ((next_xid - slots.xmin::text::bigint) & 4294967295),
    (extract(epoch from updated_at) * 1000)::bigint,
    array(select topic from outbox_relay.held_topics where slot = $1 and events > 0)
from outbox_relay.slots, (select pg_snapshot_xmax(pg_current_snapshot())::text::bigint) as snapshot (next_xid)
where slot = $1
