import type { Verdict } from "../protection.ts";
import type { Me, Overview } from "../types.ts";

/** What every page is given. */
export interface PageProps {
  me: Me;
  verdict: Verdict;
  overview: Overview | undefined;
}
