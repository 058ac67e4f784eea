import type { Migration } from "./migration.ts";

export const holds: Migration = () => [];
