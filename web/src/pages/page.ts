import type { Health, Me, Overview } from "../types.ts";
import type { Verdict } from "../verdict.ts";

/** What every page is given. */
export interface PageProps {
  me: Me;
  verdict: Verdict;
  overview: Overview | undefined;
  health: Health | undefined;
}
