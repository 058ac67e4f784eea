import type { Migration } from "./migration.ts";

export const timelocks: Migration = () => [];
