-- How far a relay has come between two moves of its horizon, and what it tells `status`.

alter table outbox_relay.tables
    -- Where an interrupted resend goes on.
    add column if not exists bookmark text,
    -- How many rows beyond the horizon the stream has delivered. It is only shown: nothing is deleted or skipped by it.
    add column if not exists tally text;

alter table outbox_relay.slots
    -- How many events were settled in the seconds before `updated_at`.
    add column if not exists pace text,
    -- The causes that /readyz gives.
    add column if not exists troubles text[],
    -- When a relay that cannot get the slot last told of them. Null if they are the holder's.
    add column if not exists troubled_at timestamptz;
