import type { Migration } from "./migration.ts";

export const accounts: Migration = ({ id, bytes, clustered }) => [
  `create table workspaces (id ${id}, name text not null, created_at bigint not null)`,

  `create table accounts (
    id ${id},
    public_id text not null unique,
    email text not null unique,
    password_hash text not null,
    is_owner smallint not null,
    workspace_id bigint not null references workspaces (id),
    totp_sealed ${bytes},
    totp_step bigint,
    created_at bigint not null
  )`,
  "create index accounts_by_owner on accounts (is_owner)",

  `create table members (
    workspace_id bigint not null references workspaces (id),
    account_id bigint not null references accounts (id),
    role text not null,
    added_at bigint not null,
    primary key (workspace_id, account_id)
  ) ${clustered}`,
  "create index members_by_account on members (account_id)",

  `create table sessions (
    uid text primary key,
    account_id bigint not null references accounts (id),
    expires_at bigint not null
  ) ${clustered}`,
  "create index sessions_by_account on sessions (account_id)",

  `create table api_keys (
    id ${id},
    account_id bigint not null references accounts (id),
    workspace_id bigint not null references workspaces (id),
    digest ${bytes} not null unique,
    prefix text not null,
    name text,
    owner_email text not null,
    scopes text,
    allowed_ips text,
    expires_at bigint,
    created_at bigint not null,
    revoked_at bigint
  )`,
  "create index api_keys_by_workspace on api_keys (workspace_id)",
  "create index api_keys_by_account on api_keys (account_id)",

  `create table throttles (
    digest ${bytes} primary key,
    tries bigint not null,
    since bigint not null
  ) ${clustered}`,

  `create table audit_log (
    id ${id},
    at bigint not null,
    workspace_id bigint,
    actor text not null,
    action text not null,
    details text not null,
    seal text not null
  )`,
  "create index audit_log_by_workspace on audit_log (workspace_id, id)",

  `create table endpoints (
    id ${id},
    origin text not null,
    origin_digest ${bytes} unique,
    workspace_id bigint references workspaces (id),
    trusted smallint not null,
    kind text not null,
    url_sealed ${bytes} not null,
    description text,
    contact text,
    events text not null,
    confirmations bigint not null,
    state text not null,
    state_reason text,
    secret_sealed ${bytes},
    old_secret_sealed ${bytes},
    rotated_at bigint,
    delivered_at bigint,
    created_at bigint not null
  )`,
  "create index endpoints_by_workspace on endpoints (workspace_id)",
  "create index endpoints_by_trust on endpoints (trusted)",

  `create table messages (
    id ${id},
    uid text not null unique,
    endpoint_id bigint not null,
    event_id bigint,
    type text not null,
    at bigint not null,
    network text not null,
    workspace_id bigint,
    alert_id bigint,
    title text not null,
    body text not null,
    data text not null,
    reminder bigint not null,
    simulation smallint not null,
    state text not null,
    block_height bigint,
    release_height bigint,
    queued_at bigint not null,
    tries bigint not null,
    tried_at bigint,
    retry_at bigint,
    error text
  )`,
  "create index messages_by_endpoint on messages (endpoint_id, id)",
  "create index messages_by_alert on messages (alert_id)",
  "create index messages_by_state on messages (state, queued_at)",

  `create table attempts (
    id ${id},
    message_id bigint not null,
    at bigint not null,
    status_code bigint,
    error text
  )`,
  "create index attempts_by_message on attempts (message_id)",

  "alter table events add column workspace_id bigint",
  "alter table events add column alert_id bigint",
  "alter table events add column title text not null default ''",
  "alter table events add column body text not null default ''",
  "create index events_by_alert on events (alert_id) where alert_id is not null",

  `create table vaults (
    watch_id bigint primary key references watches (id),
    workspace_id bigint not null references workspaces (id),
    name text not null
  )`,
  "create index vaults_by_workspace on vaults (workspace_id, watch_id)",
  "alter table watches add column vault_id bigint",
  "create index watches_by_vault on watches (vault_id) where vault_id is not null",

  "alter table alerts add column opened_by text",
  "alter table alerts add column first_sent_at bigint",
  "alter table alerts add column answered_at bigint",
  "alter table alerts add column remind_at bigint",
  "alter table alerts add column reminders bigint not null default 0",
  "update alerts set answered_at = acknowledged_at",
  `update alerts set remind_at = first_detected_at
    where acknowledged_at is null and superseded_at is null`,
  "create index alerts_by_reminder on alerts (remind_at) where remind_at is not null",
  "create index alerts_unanswered on alerts (id) where answered_at is null",

  `create table lag_samples (
    network text not null,
    at bigint not null,
    lag bigint,
    sources text not null,
    primary key (network, at)
  ) ${clustered}`,
];
