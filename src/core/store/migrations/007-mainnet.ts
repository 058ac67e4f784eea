import type { Migration } from "./migration.ts";

export const mainnet: Migration = ({ id }) => [
  "alter table alerts add column ahead_height bigint",
  "create index alerts_ahead on alerts (network, ahead_height) where ahead_height is not null",
  "create index events_by_workspace on events (workspace_id, id)",
  // SQLite takes a wallet's id to narrow a search well, and would walk a long history for each coin.
  "drop index wallet_coins_by_wallet",
  "create index wallet_coins_by_wallet on wallet_coins (wallet_id, coin)",
  "drop index wallet_inputs_by_wallet",
  "create index wallet_inputs_by_wallet on wallet_inputs (wallet_id, coin)",
  `create table feature_backlog (
    id ${id},
    network text not null,
    feature text not null,
    kind text not null,
    work text not null,
    reason text not null,
    failed_at bigint not null
  )`,
];
