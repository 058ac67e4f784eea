// What a feature is given to check, and what it gives back.
import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import type { Visibility } from "../delivery/events.ts";
import type { Store } from "../store/store.ts";
import type { Check } from "./check.ts";
import type { Evidence } from "./evidence.ts";
import type { Hearing } from "./hearing.ts";

/** A feature checks at most so many things for one party, and says so if there are more. */
export const MOST_CHECKED = 500;

/** Whose protection is in question. On a tower without an owner, the workspace is 0. */
export interface Party {
  workspaceId: number;
  visibility: Visibility;
}

export interface Scope extends Party {
  store: Store;
  now: Millis;
  evidence: Evidence;
  hearing: Hearing;
}

/** Something that has a badge in the dashboard. */
export interface Row {
  /** The `about` of its own checks. A vault that is watched in several ways has several. */
  keys: string[];
  /** The chains on which it has to be seen. Their checks, and the tower's, bear on it too. */
  networks: string[];
  /** Other checks that do. */
  dependsOn?: string[];
  /** Its badge when every check passes. */
  label: string;
  /** Present for a vault. */
  card?: Card;
}

export const cardView = z.object({
  id: z.int().describe("The first of `vaultIds`"),
  name: z.string(),
  network: z.string(),
  workspaceId: z.int().nullable().describe("Null if only phones have registered it"),
  vaultIds: z.array(z.int()).describe("Each registration of these coins, in `/api/vaults`"),
  removableIds: z.array(z.int()).describe("Those that are the caller's, and that no rescue needs"),
  isBeingOpened: z.boolean(),
  lacksCoin: z.boolean().describe("It is known only by its triggers"),
  mayBePutAway: z.boolean().describe("It is a phone's, and its coin is not there"),
});

export type Card = z.infer<typeof cardView>;

/** One line of a vault's card. */
export const factView = z.object({
  label: z.string(),
  value: z.string(),
  isCode: z.boolean().optional(),
  page: z.string().optional(),
});

export type Fact = z.infer<typeof factView> & { about: string };

export interface Findings {
  checks: Check[];
  rows?: Row[];
  facts?: Fact[];
  /** What it guards for this party, for a green verdict to name, such as "2 vaults". */
  guards?: string | undefined;
}
