import type { Migration } from "./migration.ts";

/** For BitGo's and Pert's APIs. */
export const otherServices: Migration = ({ id, bytes }) => [
  "alter table guard_keys add column xpub text",
  "create index spends_by_digest on spends (guarded_id, digest)",
  "create index spends_by_hash on spends (guarded_id, hash)",
  `create table coin_reservations (
    guarded_id bigint not null references guarded_wallets (id),
    coin text not null,
    expires_at bigint not null,
    reserved_by text not null,
    primary key (guarded_id, coin)
  )`,
  `create table bitgo_keys (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    network text not null,
    source text not null,
    xpub text not null,
    derivation_seed text,
    private_sealed ${bytes},
    created_at bigint not null
  )`,
  "create index bitgo_keys_by_workspace on bitgo_keys (workspace_id, network)",
  `create table bitgo_wallets (
    guarded_id bigint not null primary key references guarded_wallets (id),
    user_key_id bigint not null references bitgo_keys (id),
    backup_key_id bigint not null references bitgo_keys (id),
    bitgo_key_id bigint not null references bitgo_keys (id),
    type text not null,
    backup_signature text,
    bitgo_signature text
  )`,
  `create table bitgo_sends (
    spend_id bigint not null primary key references spends (id),
    guarded_id bigint not null references guarded_wallets (id),
    sequence_id text,
    unique (guarded_id, sequence_id)
  )`,
  "alter table endpoints add column format text",
  "alter table endpoints add column format_settings text",
  `create table shared_secrets (
    workspace_id bigint not null references workspaces (id),
    format text not null,
    secret_sealed ${bytes} not null,
    rotated_at bigint not null,
    primary key (workspace_id, format)
  )`,
  "alter table approvals add column guarded_id bigint",
  "alter table accounts add column hmac_hash text",
  "alter table api_keys add column token_kind text",
  "alter table api_keys add column unlocked_at bigint",
  "alter table api_keys add column unlocked_until bigint",
  "alter table api_keys add column spend_limits text",
  "alter table spends add column built_with bigint",
  `create table token_charges (
    key_id bigint not null,
    spend_id bigint not null,
    asset text not null,
    amount text not null,
    primary key (key_id, spend_id, asset)
  )`,
  "create index token_charges_by_spend on token_charges (spend_id)",
  `create table pert_vaults (
    uid text not null primary key,
    workspace_id bigint not null references workspaces (id),
    name text not null,
    auto_fuel integer not null,
    is_gas_station integer not null,
    created_at bigint not null,
    updated_at bigint not null
  )`,
  "create index pert_vaults_by_workspace on pert_vaults (workspace_id)",
  `create table pert_whitelists (
    book_id bigint not null primary key,
    type text not null,
    updated_at bigint not null
  )`,
  `create table pert_payments (
    spend_id bigint not null primary key references spends (id),
    idempotency_key text,
    attempt_key text
  )`,
  `create table pert_statuses (
    uid text not null primary key,
    status text not null,
    changed_at bigint not null
  )`,
];
