import type { Migration } from "./migration.ts";

export const evmWallets: Migration = () => [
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
