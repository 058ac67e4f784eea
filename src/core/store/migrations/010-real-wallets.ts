import type { Migration } from "./migration.ts";

export const realWallets: Migration = ({ clustered }) => [
  "alter table wallets add column reader smallint not null default 1",
  "alter table wallets add column alias text",
  "alter table wallets add column misread text",
  "update wallets set reader = 2 where keys_sealed is null or guarded = 1",
  "create index wallets_by_alias on wallets (alias, workspace_id) where alias is not null",
  "create index wallets_by_reader on wallets (network, reader) where keys_sealed is not null",

  `create table wallet_labels (
    wallet_id bigint not null references wallets (id),
    type text not null,
    ref text not null,
    label text,
    spendable smallint,
    primary key (wallet_id, type, ref)
  ) ${clustered}`,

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

  "create index wallets_cold on wallets (network, id) where cold = 1",

  `create table wallet_checkpoints (
    wallet_id bigint not null,
    network text not null,
    height bigint not null,
    first_height bigint not null,
    rewound_to bigint,
    readings text not null,
    primary key (wallet_id, network)
  )`,

  `create table wallet_balances (
    wallet_id bigint not null,
    network text not null,
    height bigint not null,
    at bigint not null,
    wei text not null,
    primary key (wallet_id, network, height)
  )`,
  "create index wallet_balances_by_height on wallet_balances (network, height)",

  `create table wallet_tokens (
    wallet_id bigint not null,
    network text not null,
    token text not null,
    origin text not null,
    height bigint not null,
    primary key (wallet_id, network, token)
  )`,
];
