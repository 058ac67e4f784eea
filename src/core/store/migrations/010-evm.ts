import type { Migration } from "./migration.ts";

export const evmWallets: Migration = () => [];
