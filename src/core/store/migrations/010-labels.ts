import type { Migration } from "./migration.ts";

export const labels: Migration = () => [];
