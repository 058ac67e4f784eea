import type { Migration } from "./migration.ts";

export const rotation: Migration = () => [
  "alter table fee_deposits add column generation integer not null default 0",
];
