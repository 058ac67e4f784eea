import type { Migration } from "./migration.ts";

export const layouts: Migration = () => [];
