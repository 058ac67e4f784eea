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
];
