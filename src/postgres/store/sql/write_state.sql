-- Stores position $3, horizon $4 and pace $10 for slot $1, if epoch $2 is still the current one. $5 lists the writer's
-- tables, and $6 those whose resend it has finished. The horizon of a table rests while its resend is owed. For each
-- table, $7 is what the audit has passed, $8 the resend's bookmark and $9 the tally.
--
-- With $11 the tables are many. The slot's row then has the horizon for all, and a table's row is written only if it has news.
with fenced as (
    update outbox_relay.slots
    set position = $3, updated_at = now(), pace = $10,
        shared_position = case when $11 then $3 end,
        shared_horizon = case when $11 then greatest(case when shared_position = position then shared_horizon end, $4::bigint::text::xid8) end
    where slot = $1 and epoch = $2 returning slot
),
horizons as (
    update outbox_relay.tables t
    set horizon = greatest(horizon, case when resend_after is null or table_name = any($6) then $4::bigint::text::xid8 end),
        resend_after = case when table_name <> all($6) then resend_after end,
        audit_position = $3,
        -- A long value that is assigned to itself is not written again.
        audit = case when audit = given.passed then audit else given.passed end,
        bookmark = coalesce(new_bookmark, bookmark),
        tally = case when $9 = '{}' then tally else new_tally end
    from fenced, unnest($5, $7, $8, $9) as given (name, passed, new_bookmark, new_tally)
    where t.slot = fenced.slot and table_name = given.name
        and (resend_after is null or table_name = any($6) or new_bookmark is not null)
        and (
            not $11 or resend_after is not null or audit is distinct from given.passed
            or $9 <> '{}' and tally is distinct from new_tally
        )
)
select pg_snapshot_xmin(pg_current_snapshot())::text::bigint, pg_current_xact_id()::text::bigint from fenced
