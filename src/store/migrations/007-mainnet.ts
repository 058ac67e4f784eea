import type { Migration } from "./migration.ts";

export const mainnet: Migration = () => [
  "alter table alerts add column ahead_height bigint",
  "create index alerts_ahead on alerts (network, ahead_height) where ahead_height is not null",
  "create index events_by_workspace on events (workspace_id, id)",
];
