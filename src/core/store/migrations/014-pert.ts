import type { Migration } from "./migration.ts";

export const pert: Migration = () => [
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
