import type { Migration } from "./migration.ts";

export const cosigner: Migration = ({ id, bytes, clustered }) => [
  "alter table members add column approver smallint not null default 0",
  "alter table members add column sponsor_id bigint",
  "alter table members add column doubted smallint not null default 0",
  "alter table api_keys add column role text",
  `alter table api_keys add column signing_sealed ${bytes}`,
  `create table pairings (
    digest ${bytes} primary key,
    account_id bigint not null references accounts (id),
    terms text not null,
    expires_at bigint not null
  )`,
  `create table paired_devices (
    key_id bigint primary key references api_keys (id),
    uid text not null unique,
    public_key text not null
  )`,
  `create table nonces (digest ${bytes} primary key, expires_at bigint not null)`,
  "create index nonces_by_expiry on nonces (expires_at)",
  `create table idempotency_keys (
    digest ${bytes} primary key,
    request text not null,
    subject_id bigint not null
  )`,

  "alter table wallets add column guarded smallint not null default 0",
  `create table wallet_vouchers (
    wallet_id bigint not null references wallets (id),
    digest text not null,
    tokens text,
    primary key (wallet_id, digest)
  ) ${clustered}`,
  `create table deposits (
    id ${id},
    wallet_id bigint not null references wallets (id),
    network text not null,
    hash text not null,
    state text not null,
    reason text,
    body ${bytes},
    created_at bigint not null,
    unique (hash, wallet_id, network)
  )`,
  "create index deposits_by_state on deposits (state, wallet_id)",

  `create table guard_settings (
    workspace_id bigint primary key references workspaces (id),
    settings text not null,
    frozen_at bigint
  )`,
  `create table guard_keys (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    address text,
    sealed ${bytes} not null,
    created_at bigint not null
  )`,
  `create table guarded_wallets (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    wallet_id bigint not null references wallets (id),
    key_id bigint not null unique references guard_keys (id),
    network text not null,
    name text not null,
    group_name text,
    terms_sealed ${bytes} not null,
    ready smallint not null,
    frozen_at bigint,
    created_at bigint not null,
    unique (workspace_id, name),
    unique (wallet_id, network)
  )`,
  `create table guarded_addresses (
    id ${id},
    guarded_id bigint not null references guarded_wallets (id),
    chain bigint not null,
    position bigint not null,
    address text not null,
    label text,
    created_at bigint not null,
    unique (guarded_id, chain, position)
  )`,
  `create table spends (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    guarded_id bigint not null references guarded_wallets (id),
    network text not null,
    kind text not null,
    state text not null,
    replaces_id bigint,
    root_id bigint,
    digest text not null,
    body text not null,
    effects text not null,
    signature text,
    signed text,
    hash text,
    height bigint,
    reasons text not null,
    error text,
    built_by bigint not null,
    submitted_by bigint,
    requester text not null,
    created_at bigint not null,
    submitted_at bigint,
    signed_at bigint,
    sent_at bigint,
    due_at bigint
  )`,
  "create index spends_by_workspace on spends (workspace_id, id)",
  "create index spends_by_wallet on spends (guarded_id, state)",
  "create index spends_by_state on spends (network, state, height)",
  "create index spends_by_signing on spends (workspace_id, signed_at)",
  "create index spends_by_root on spends (root_id) where root_id is not null",
  "create index spends_due on spends (due_at) where due_at is not null",
  `create table spend_claims (
    guarded_id bigint not null references guarded_wallets (id),
    claim text not null,
    spend_id bigint not null references spends (id),
    primary key (guarded_id, claim)
  ) ${clustered}`,
  "create index spend_claims_by_spend on spend_claims (spend_id)",
  `create table approvals (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    spend_id bigint unique references spends (id),
    change_sealed ${bytes},
    summary text not null,
    digest text not null,
    state text not null,
    needed bigint not null,
    requested_by bigint not null,
    requester text not null,
    reason text,
    created_at bigint not null,
    ready_at bigint,
    expires_at bigint
  )`,
  "create index approvals_by_workspace on approvals (workspace_id, state, id)",
  "create index approvals_by_state on approvals (state, ready_at)",
  `create table approval_votes (
    approval_id bigint not null references approvals (id),
    account_id bigint not null references accounts (id),
    at bigint not null,
    primary key (approval_id, account_id)
  ) ${clustered}`,
  `create table spending_rules (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    terms_sealed ${bytes} not null,
    created_at bigint not null
  )`,
  "create index spending_rules_by_workspace on spending_rules (workspace_id)",
  `create table address_books (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    name text not null,
    kind text not null,
    created_at bigint not null,
    unique (workspace_id, name)
  )`,
  `create table address_entries (
    id ${id},
    book_id bigint not null references address_books (id),
    network text not null,
    address text not null,
    payee text not null,
    label text,
    created_at bigint not null,
    unique (book_id, payee, network)
  )`,

  `create table gas_stations (
    id ${id},
    workspace_id bigint not null references workspaces (id),
    network text not null,
    address text not null,
    key_sealed ${bytes} not null,
    settings text not null,
    low smallint not null,
    hindrance text,
    created_at bigint not null,
    unique (workspace_id, network)
  )`,
  `create table gas_targets (
    station_id bigint not null references gas_stations (id),
    address text not null,
    primary key (station_id, address)
  ) ${clustered}`,
  `create table gas_jobs (
    id ${id},
    station_id bigint not null references gas_stations (id),
    purpose text not null,
    subject text not null,
    recipient text not null,
    value text not null,
    data text not null,
    state text not null,
    nonce bigint,
    cost text not null,
    hash text,
    height bigint,
    error text,
    created_at bigint not null,
    charged_at bigint,
    unique (station_id, nonce)
  )`,
  "create index gas_jobs_by_state on gas_jobs (station_id, state, height)",
  "create index gas_jobs_by_subject on gas_jobs (subject)",
  "create index gas_jobs_by_charge on gas_jobs (station_id, charged_at)",
  `create table gas_attempts (
    id ${id},
    job_id bigint not null references gas_jobs (id),
    hash text not null,
    raw text not null,
    height bigint not null,
    at bigint not null
  )`,
  "create index gas_attempts_by_job on gas_attempts (job_id)",
];
