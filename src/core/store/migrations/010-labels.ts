import type { Migration } from "./migration.ts";

export const labels: Migration = ({ clustered }) => [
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
];
