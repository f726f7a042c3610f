-- One table in each layout that needs no column settings.

create table worded (
    id uuid primary key, dedup_key text not null unique, topic text not null, payload jsonb not null,
    status text not null default 'pending', attempts integer not null default 0, last_error text,
    created_at timestamptz not null default now(), dispatched_at timestamptz
);

create table stamped (
    id bigserial primary key, topic varchar(255), payload jsonb, headers jsonb default '{}',
    attempt integer default 0, last_error varchar(20), relayed_at timestamp, failed_at timestamp,
    inserted_at timestamp(0) not null, updated_at timestamp(0) not null
);

create table exchanged (id bigserial primary key, message json not null, exchange text not null, "routing-key" text not null);

create table aggregated (
    id uuid primary key, aggregatetype varchar(255) not null, aggregateid varchar(255) not null,
    type varchar(255) not null, payload jsonb
);
