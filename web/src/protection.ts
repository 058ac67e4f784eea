// What the tower says of protection. The page only shows it, and works nothing out.
import { createContext } from "preact";
import type { Loaded } from "./data.ts";
import type { ProtectionView } from "./types.ts";

export type Tone = "good" | "warn" | "bad" | "plain";
export type Verdict = ProtectionView["verdict"];

export const TONES: Record<Verdict["state"], Tone> = {
  ok: "good",
  warning: "warn",
  failed: "bad",
  empty: "plain",
};

/** It has no `data` while the tower does not answer: what it said before is no longer known. */
export const Protection = createContext<Loaded<ProtectionView>>({});

export const CHECKING: Verdict = {
  state: "empty",
  headline: "Checking…",
  reasons: [],
  remedy: null,
  page: null,
};

/** Not knowing is never shown as being safe. */
export function unknown(reason: string): Verdict {
  const remedy = "Until it is back, assume that nothing is being watched.";
  return {
    state: "failed",
    headline: "Cannot tell whether you are protected",
    reasons: [reason],
    remedy,
    page: null,
  };
}
