import type { Migration } from "./migration.ts";

export const pert: Migration = () => [];
