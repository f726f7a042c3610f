-- The tables of every slot. Rows carry only the low 32 bits of a transaction id, so a horizon that is nearly 2^31
-- transactions old says nothing about them. Nor does one from another cluster.
select table_name, identity, marks, resend_after::text::bigint,
    case when not is_void then latest.horizon::text::bigint end as horizon,
    slot, roles, standing,
    case when not is_void then bookmark end as bookmark,
    case when not is_void and resend_after is not null then resend_since end as resend_since,
    case when not is_void then tally end as tally,
    case when audit_position = position or is_shared then audit end as audit
from outbox_relay.tables t join outbox_relay.slots using (slot),
    lateral (select shared_position = position and resend_after is null) as shared (is_shared),
    lateral (select greatest(t.horizon, case when is_shared then shared_horizon end)) as latest (horizon),
    lateral (select system_identifier <> $1 or (
        pg_snapshot_xmax(pg_current_snapshot())::text::bigint - latest.horizon::text::bigint not between 0 and 2000000000
    ) is true) as judged (is_void)
