import type { Migration } from "./migration.ts";

export const bitgo: Migration = () => [];
