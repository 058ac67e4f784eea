import type { Migration } from "./migration.ts";

export const rescues: Migration = ({ id, bytes, clustered }) => [
  "alter table watches add column purpose text not null default 'vault'",

  `create table rescues (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    payer_id bigint not null references accounts (id),
    network text not null,
    name text not null,
    vault_id bigint not null unique,
    watch_id bigint not null unique,
    policy text not null,
    lock_blocks bigint not null,
    wait_blocks bigint not null,
    budget bigint not null,
    anchored smallint not null,
    summary_sealed ${bytes} not null,
    expected_until bigint,
    expected_by text,
    expected_above bigint,
    shortfall text,
    created_at bigint not null
  )`,
  "create index rescues_by_workspace on rescues (workspace_id, id)",

  `create table ladders (
    rescue_id bigint not null references rescues (id),
    trigger_txid text not null,
    rungs_sealed ${bytes} not null,
    primary key (rescue_id, trigger_txid)
  )`,
  "create index ladders_by_trigger on ladders (trigger_txid)",

  `create table rescue_jobs (
    id ${id},
    rescue_id bigint not null references rescues (id),
    alert_id bigint not null unique,
    state text not null,
    verdict text,
    verdict_by text,
    dropped_txid text,
    started_at_depth bigint,
    offer text,
    accepted_txid text,
    committed bigint not null,
    spend_txid text,
    spend_height bigint,
    danger text,
    told text not null,
    closed_at bigint
  )`,
  "create index rescue_jobs_by_rescue on rescue_jobs (rescue_id, id)",
  "create index rescue_jobs_open on rescue_jobs (id) where closed_at is null",

  `create table rescue_spends (
    rescue_id bigint not null references rescues (id),
    trigger_txid text not null,
    txid text not null,
    block_hash text not null,
    hearsay smallint not null,
    height bigint not null,
    ours smallint not null,
    believed smallint not null,
    primary key (rescue_id, trigger_txid, txid, block_hash, hearsay)
  ) ${clustered}`,

  `create table fee_deposits (
    network text not null,
    coin text not null,
    block_hash text not null,
    height bigint not null,
    active smallint not null,
    sats bigint not null,
    ripe_at bigint not null,
    primary key (network, coin, block_hash)
  ) ${clustered}`,

  `create table fee_spends (
    network text not null,
    coin text not null,
    block_hash text not null,
    height bigint not null,
    active smallint not null,
    txid text not null,
    primary key (network, coin, block_hash)
  ) ${clustered}`,

  `create table fee_claims (
    network text not null,
    coin text not null,
    holder text not null,
    primary key (network, coin)
  ) ${clustered}`,

  `create table fee_allowances (
    account_id bigint not null references accounts (id),
    network text not null,
    remaining bigint not null,
    primary key (account_id, network)
  ) ${clustered}`,

  `create table fee_withdrawals (
    id ${id},
    network text not null,
    txid text not null,
    raw ${bytes} not null,
    address text not null,
    sats bigint not null,
    fee bigint not null,
    sent_at bigint,
    error text,
    created_at bigint not null
  )`,
];
