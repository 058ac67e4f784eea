import type { Migration } from "./migration.ts";

export const policies: Migration = () => [];
