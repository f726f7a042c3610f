create table orders (
    id   bigint primary key,
    item text not null
);

create table invoices (
    number   bigint generated always as identity primary key,
    order_id bigint not null
);
