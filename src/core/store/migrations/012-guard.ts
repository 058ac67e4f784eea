import type { Migration } from "./migration.ts";

export const guard: Migration = () => [
  `create table key_proofs (
    guarded_id bigint not null primary key references guarded_wallets (id),
    proven_at bigint not null
  )`,
  "alter table spends add column left_at bigint",
  // Earlier versions kept no record of this, so any signature may have left.
  "update spends set left_at = signed_at where signed_at is not null",
  `update approvals set state = 'denied'
    where state = 'cancelled' and spend_id in (select id from spends where state = 'denied')`,
];
