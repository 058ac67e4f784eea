import type { Migration } from "./migration.ts";

export const watchtower: Migration = ({ id, bytes, clustered }) => [
  "create table settings (name text primary key, value text not null)",

  `create table blocks (
    network text not null,
    hash text not null,
    previous text not null,
    height bigint not null,
    bits bigint not null,
    origin text not null,
    work text not null,
    active smallint not null,
    scanned smallint not null,
    added_at bigint not null,
    primary key (network, hash)
  ) ${clustered}`,
  "create index blocks_by_height on blocks (network, active, height)",
  "create index blocks_by_scanned on blocks (network, scanned, height)",

  `create table devices (
    id ${id},
    token_digest ${bytes} not null unique,
    token_sealed ${bytes} not null,
    called_at bigint not null,
    dead smallint not null
  )`,

  `create table outbox (
    id ${id},
    channel text not null,
    topic text not null,
    subject_id bigint not null,
    recipient_id bigint not null,
    priority smallint not null,
    state text not null,
    due_at bigint not null,
    lease text,
    failures bigint not null,
    compact smallint not null,
    ticket text,
    urgent_since bigint,
    sent_at bigint
  )`,
  "create index outbox_by_due on outbox (state, channel, priority, due_at)",
  "create index outbox_by_urgency on outbox (state, urgent_since)",
  "create index outbox_by_subject on outbox (subject_id)",
  "create index outbox_by_recipient on outbox (recipient_id, state)",

  `create table events (
    id ${id},
    type text not null,
    at bigint not null,
    network text not null,
    data text not null
  )`,
  "create index events_by_type on events (type, id)",
  "create index events_by_time on events (at)",

  `create table watches (id ${id}, network text not null, created_at bigint not null)`,
  "create index watches_by_network on watches (network)",

  `create table key_sets (
    id ${id},
    watch_id bigint not null references watches (id),
    txids ${bytes} not null,
    outpoints ${bytes} not null,
    parent text
  )`,
  "create index key_sets_by_watch on key_sets (watch_id)",

  `create table key_index (
    fingerprint bigint not null,
    key_set_id bigint not null,
    primary key (fingerprint, key_set_id)
  ) ${clustered}`,

  `create table registrations (
    watch_id bigint primary key references watches (id),
    device_id bigint not null references devices (id),
    network text not null,
    vault_id text not null,
    vault_number bigint not null,
    wallet_uuid text not null,
    wallet_name text not null,
    watchtower_id text not null,
    locale text not null,
    unique (device_id, network, vault_id)
  )`,

  `create table commitments (
    network text not null,
    txid text not null,
    vault_id text not null,
    primary key (network, txid)
  ) ${clustered}`,

  `create table quotas (
    day bigint not null,
    address_digest ${bytes} not null,
    used bigint not null,
    primary key (day, address_digest)
  ) ${clustered}`,

  `create table lookbacks (
    id ${id},
    network text not null,
    source text not null,
    cost bigint not null,
    txids ${bytes} not null,
    outpoints ${bytes} not null
  )`,
  "create index lookbacks_by_source on lookbacks (network, source, cost, id)",

  `create table alerts (
    id ${id},
    watch_id bigint not null references watches (id),
    network text not null,
    txid text not null,
    first_detected_at bigint not null,
    spend text not null,
    block_height bigint,
    hearsay smallint not null,
    present_height bigint not null,
    attempts bigint not null,
    last_sent_at bigint,
    acknowledged_at bigint,
    superseded_at bigint
  )`,
  "create index alerts_by_superseded on alerts (superseded_at)",
  "create index alerts_by_watch on alerts (watch_id)",
  "create index alerts_by_spend on alerts (network, spend, block_height)",

  `create table sightings (
    alert_id bigint not null references alerts (id),
    txid text not null,
    block_hash text not null,
    primary key (alert_id, txid, block_hash)
  ) ${clustered}`,
  "create index sightings_by_block on sightings (block_hash)",
];
