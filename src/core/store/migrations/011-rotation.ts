import type { Migration } from "./migration.ts";

export const rotation: Migration = () => [];
