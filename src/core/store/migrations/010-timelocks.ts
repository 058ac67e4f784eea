import type { Migration } from "./migration.ts";

export const timelocks: Migration = ({ clustered }) => [
  `create table timelock_warnings (
    wallet_id bigint not null,
    coin text not null,
    timelock text not null,
    stage text not null,
    height bigint not null,
    primary key (wallet_id, coin, timelock)
  ) ${clustered}`,

  `create table timelock_starts (
    block_hash text not null primary key,
    median_time bigint not null
  ) ${clustered}`,
];
