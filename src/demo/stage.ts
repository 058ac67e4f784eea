import type { PracticeChain } from "./chain.ts";
import type { PracticeEsplora } from "./esplora.ts";
import type { ExpoStandIn } from "./expo.ts";
import type { PracticeOwner } from "./owner.ts";
import type { Receiver } from "./receiver.ts";

/** Time to read a line. */
export const BEAT = 700;

export interface Stage {
  chain: PracticeChain;
  esplora: PracticeEsplora;
  expo: ExpoStandIn;
  pager: Receiver;
  owner: PracticeOwner;
  towerUrl: string;
  say(line: string): void;
}
