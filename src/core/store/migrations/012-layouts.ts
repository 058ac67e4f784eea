import type { Migration } from "./migration.ts";

export const layouts: Migration = () => [
  `create table key_proofs (
    guarded_id bigint not null primary key references guarded_wallets (id),
    proven_at bigint not null
  )`,

  `insert into key_proofs (guarded_id, proven_at)
    select guarded_id, min(submitted_at) from spends
    where submitted_at is not null group by guarded_id`,
];
