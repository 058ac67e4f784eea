import type { Migration } from "./migration.ts";

export const trees: Migration = ({ id, bytes, clustered }) => [
  "alter table fee_claims add column payer_id bigint",
  `update fee_claims set payer_id = (
    select rescues.payer_id from rescue_jobs join rescues on rescues.id = rescue_id
    where 'job ' || rescue_jobs.id = holder
  )`,

  `create table trees (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    payer_id bigint not null references accounts (id),
    network text not null,
    name text not null,
    coin text not null,
    vault_id bigint not null unique,
    watch_id bigint not null unique,
    budget bigint not null,
    summary_sealed ${bytes} not null,
    state text not null,
    surveyed smallint not null,
    alarm_txid text,
    alarm_by text,
    alert_id bigint,
    settled_height bigint,
    shortfall text,
    told text not null,
    created_at bigint not null,
    unique (workspace_id, network, coin)
  )`,
  "create index trees_by_state on trees (network, state)",

  `create table tree_steps (
    tree_id bigint not null references trees (id),
    txid text not null,
    parent text not null,
    step_sealed ${bytes} not null,
    primary key (tree_id, txid)
  )`,
  "create index tree_steps_by_parent on tree_steps (tree_id, parent)",

  `create table tree_moves (
    tree_id bigint not null references trees (id),
    txid text not null,
    standing text not null,
    coins text not null,
    pending smallint not null,
    expected_until bigint,
    expected_height bigint,
    primary key (tree_id, txid)
  )`,

  "create index tree_moves_pending on tree_moves (tree_id) where pending = 1",

  `create table tree_sightings (
    tree_id bigint not null references trees (id),
    txid text not null,
    block_hash text not null,
    height bigint not null,
    primary key (tree_id, txid, block_hash)
  ) ${clustered}`,

  `create table tree_bells (
    tree_id bigint not null references trees (id),
    coin text not null,
    watch_id bigint not null,
    primary key (tree_id, coin)
  ) ${clustered}`,

  `create table tree_pushes (
    tree_id bigint not null references trees (id),
    txid text not null,
    started_at_depth bigint,
    offer text,
    accepted_txid text,
    committed bigint not null,
    danger text,
    refused smallint not null,
    primary key (tree_id, txid)
  )`,
];
