import type { Migration } from "./migration.ts";

export const wallets: Migration = ({ id, bytes, clustered }) => [
  `create table wallets (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    handle text not null,
    network text not null,
    label text,
    cold smallint not null,
    thresholds text not null,
    keys_sealed ${bytes},
    gap_limit bigint,
    outgrown bigint not null,
    from_height bigint,
    history text not null,
    created_at bigint not null,
    unique (handle, workspace_id)
  )`,
  "create index wallets_by_workspace on wallets (workspace_id, id)",
  "create index wallets_by_network on wallets (network, workspace_id)",
  "create index wallets_outgrown on wallets (network, id) where outgrown > 0",

  `create table wallet_transactions (
    id ${id},
    wallet_id bigint not null references wallets (id),
    network text not null,
    hash text not null,
    state text not null,
    block_hash text,
    height bigint,
    at bigint not null,
    news smallint not null,
    signed smallint not null,
    facts text not null,
    replaced_by text,
    unique (hash, wallet_id, network)
  )`,
  "create index wallet_transactions_by_time on wallet_transactions (wallet_id, at)",
  "create index wallet_transactions_by_state on wallet_transactions (network, state, height)",

  `create table wallet_sightings (
    network text not null,
    block_hash text not null,
    wallet_id bigint not null references wallets (id),
    hash text not null,
    height bigint not null,
    at bigint not null,
    facts text,
    primary key (network, block_hash, wallet_id, hash)
  )`,
  "create index wallet_sightings_by_wallet on wallet_sightings (wallet_id)",

  `create table wallet_alerts (
    id ${id},
    wallet_id bigint not null references wallets (id),
    network text not null,
    hash text not null,
    type text not null,
    severity text not null,
    details text not null,
    detected_at bigint not null,
    withdrawn_at bigint,
    acknowledged_at bigint,
    remind_at bigint,
    reminders bigint not null,
    unique (hash, wallet_id, network, type)
  )`,
  "create index wallet_alerts_by_wallet on wallet_alerts (wallet_id, id)",
  "create index wallet_alerts_by_type on wallet_alerts (type, acknowledged_at)",
  "create index wallet_alerts_by_reminder on wallet_alerts (remind_at) where remind_at is not null",

  `create table wallet_scripts (
    wallet_id bigint not null references wallets (id),
    branch bigint not null,
    position bigint not null,
    network text not null,
    script ${bytes} not null,
    fingerprint bigint not null,
    due bigint,
    primary key (wallet_id, branch, position)
  ) ${clustered}`,
  "create index wallet_scripts_by_fingerprint on wallet_scripts (fingerprint)",
  "create index wallet_scripts_due on wallet_scripts (network, due) where due is not null",

  `create table wallet_coins (
    wallet_id bigint not null references wallets (id),
    txid text not null,
    coin text not null,
    fingerprint bigint not null,
    sats bigint not null,
    branch bigint not null,
    position bigint not null,
    primary key (txid, wallet_id, coin)
  ) ${clustered}`,
  "create index wallet_coins_by_fingerprint on wallet_coins (fingerprint)",
  "create index wallet_coins_by_wallet on wallet_coins (wallet_id)",

  `create table wallet_inputs (
    wallet_id bigint not null references wallets (id),
    txid text not null,
    coin text not null,
    fingerprint bigint not null,
    primary key (txid, wallet_id, coin)
  ) ${clustered}`,
  "create index wallet_inputs_by_fingerprint on wallet_inputs (fingerprint, wallet_id)",
  "create index wallet_inputs_by_wallet on wallet_inputs (wallet_id)",

  `create table wallet_peers (
    fingerprint bigint not null,
    address text not null,
    primary key (fingerprint, address)
  ) ${clustered}`,

  "alter table endpoints add column wallet text",
  "alter table endpoints add column threshold text",
  "alter table messages add column wallet text",
  "alter table messages add column wallet_alert_id bigint",
  `create index messages_by_wallet_alert on messages (wallet_alert_id)
    where wallet_alert_id is not null`,

  "alter table accounts add column tier text",
  "alter table accounts add column paid_tier text",
  "alter table accounts add column paid_from bigint",
  "alter table accounts add column paid_until bigint",
  "create index accounts_by_workspace on accounts (workspace_id)",

  `create table api_usage (
    account_id bigint not null references accounts (id),
    day bigint not null,
    requests bigint not null,
    primary key (account_id, day)
  ) ${clustered}`,

  `create table waitlist (id ${id}, email text not null unique, created_at bigint not null)`,

  `create table payment_requests (
    id ${id},
    uid text not null unique,
    account_id bigint not null references accounts (id),
    tier text not null,
    price_cents bigint not null,
    chain_id bigint not null,
    recipient text not null,
    token text not null,
    amount text not null,
    from_height bigint not null,
    created_at bigint not null,
    expires_at bigint not null,
    tx_hash text unique,
    height bigint,
    confirmed_at bigint,
    unique (amount, token)
  )`,
  "create index payment_requests_by_account on payment_requests (account_id, id)",

  `create table payment_sightings (
    request_id bigint not null references payment_requests (id),
    block_hash text not null,
    tx_hash text not null,
    height bigint not null,
    primary key (request_id, block_hash, tx_hash)
  ) ${clustered}`,
];
