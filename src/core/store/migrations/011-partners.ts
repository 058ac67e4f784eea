import type { Migration } from "./migration.ts";

export const partners: Migration = ({ id, bytes }) => [
  `create table tower_keys (name text not null primary key, key_sealed ${bytes} not null)`,
  "alter table fee_deposits add column generation integer not null default 0",
  "alter table workspaces add column is_guest integer not null default 0",

  `create table partners (
    id ${id},
    name text not null,
    state text not null,
    url text,
    account_id bigint references accounts (id),
    own_key text not null unique,
    their_key text,
    secrets_sealed ${bytes} not null,
    storage bigint not null,
    status text,
    heard_at bigint,
    error text,
    fault text,
    blind_since bigint,
    created_at bigint not null
  )`,

  `create table partner_nonces (
    partner_id bigint not null references partners (id),
    nonce text not null,
    at bigint not null,
    primary key (partner_id, nonce)
  )`,

  `create table shared_copies (
    id ${id},
    rescue_id bigint unique,
    former_rescue_id bigint,
    name text not null,
    network text not null,
    copy_id text not null,
    key_sealed ${bytes} not null,
    hints ${bytes} not null,
    body ${bytes} not null
  )`,

  `create table copy_placements (
    shared_id bigint not null references shared_copies (id),
    partner_id bigint not null references partners (id),
    version bigint not null,
    confirmed text,
    receipt text,
    confirmed_at bigint,
    error text,
    primary key (shared_id, partner_id)
  )`,

  `create table held_copies (
    id ${id},
    partner_id bigint not null references partners (id),
    copy_id text not null,
    network text not null,
    watch_id bigint not null unique,
    digest text not null,
    size bigint not null,
    version bigint not null,
    link_digest text not null unique,
    stood_until bigint,
    stood_above bigint,
    orders_state text not null,
    key_sealed ${bytes},
    rescue_id bigint,
    fault text,
    orders ${bytes} not null,
    unique (partner_id, copy_id)
  )`,

  `create table held_blobs (
    held_id bigint not null primary key references held_copies (id),
    hints ${bytes} not null,
    body ${bytes} not null
  )`,

  `create table held_sightings (
    id ${id},
    held_id bigint not null references held_copies (id),
    txid text not null,
    seen_in text
  )`,
];
