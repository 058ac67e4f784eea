import type { Migration } from "./migration.ts";

export const protection: Migration = ({ id }) => [
  `create table evidence (
    network text not null,
    subject text not null,
    answer text,
    error text,
    created_at bigint not null,
    asked_at bigint not null,
    answered_at bigint,
    turn bigint,
    primary key (network, subject)
  )`,
  "create index evidence_by_turn on evidence (network, turn) where turn is not null",

  `create table failed_checks (
    id ${id},
    workspace_id bigint not null,
    name text not null,
    since bigint not null,
    told smallint not null,
    passed_at bigint
  )`,
  "create unique index failed_checks_by_name on failed_checks (workspace_id, name)",

  `create table drills (
    id ${id},
    workspace_id bigint not null,
    sees_all smallint not null,
    actor text not null,
    started_at bigint not null,
    event_id bigint,
    rehearsed text not null,
    report text,
    answered_at bigint,
    answered_by text
  )`,
  "create index drills_by_workspace on drills (workspace_id, id)",

  "alter table endpoints add column error text",
  "alter table endpoints add column failing_since bigint",
  `update endpoints set error = (
      select error from messages where endpoint_id = endpoints.id and tried_at is not null
      order by tried_at desc, id desc limit 1
    )`,
  "update endpoints set failing_since = coalesce(delivered_at, created_at) where error is not null",

  "alter table attempts add column finished_at bigint",
  "alter table devices add column pushed_at bigint",
  "alter table devices add column push_error text",
  "alter table registrations add column acknowledged_ahead_at bigint",
  "alter table registrations add column retired_at bigint",
  "alter table rescues add column verification text",
  "alter table accounts add column disabled_at bigint",
  "alter table accounts add column last_workspace_id bigint",
];
