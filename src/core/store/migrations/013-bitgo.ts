import type { Migration } from "./migration.ts";

export const bitgo: Migration = ({ bytes }) => [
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
];
