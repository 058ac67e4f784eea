// What an Electrum server cannot watch, in words for health and for each vault.
import { MINUTE, type Millis, SECOND } from "../../../../lib/clock.ts";
import { counted } from "../../../../lib/text.ts";
import type { Limit } from "../source.ts";

/** Each costs 1 at ElectrumX, which forgives a client 2.8 a second before it slows it down. */
export const POLLS_A_SECOND = 2;

/** Asking after every trigger may take this long before health is degraded. */
const LONGEST_ROUND: Millis = 10 * MINUTE;

const ADVICE = "Add a source of another kind.";

export interface Backlog {
  /** Transactions that the server does not know, and that are asked after in turn. */
  polled: number;
  /** Watched coins whose transaction the server has not shown, as `txid:vout`. */
  unshownCoins: string[];
  /** Scripts whose history the server refuses, and the watched coins that they hold. */
  tooLarge: number;
  coinsOfTooLarge: string[];
  /** Those of them that are no longer unspent. */
  goneCoins: string[];
  badlyAnswered: number;
  isListWhole: boolean;
}

export function limitsOf(backlog: Backlog): Limit[] {
  const { polled, tooLarge, unshownCoins, coinsOfTooLarge, goneCoins, badlyAnswered, isListWhole } =
    backlog;
  const seconds = Math.ceil(polled / POLLS_A_SECOND / 10) * 10;
  const isSlow = seconds * SECOND > LONGEST_ROUND;
  const round = seconds > 120 ? counted(Math.ceil(seconds / 60), "minute") : `${seconds} s`;
  const limits: (Limit | false)[] = [
    polled > 0 && {
      kind: "triggers",
      text: `An Electrum server cannot announce a trigger that is known only by its txid. Belfry asks after each in turn, so one can take ${round} to ring.${isSlow ? ` ${ADVICE}` : ""}`,
      isProblem: isSlow,
      vaults: "with bare triggers",
    },
    unshownCoins.length > 0 && {
      kind: "unshown coins",
      text: `The Electrum server has not shown the transaction that made ${counted(unshownCoins.length, "watched coin")}. Belfry keeps asking, and sees a spend only after that.`,
      vaults: unshownCoins,
    },
    goneCoins.length > 0 && {
      kind: "unnamed spends",
      text: `${counted(goneCoins.length, "watched coin")} ${goneCoins.length === 1 ? "is" : "are"} no longer unspent, and the Electrum server cannot show the spend. Check that vault at once.`,
      isProblem: true,
      vaults: goneCoins,
    },
    tooLarge > 0 && {
      kind: "long histories",
      text: `The Electrum server refuses the history of ${counted(tooLarge, "watched script")} as too large. A spend from there rings only if it is a listed trigger, or is in the mempool when Belfry next looks. ${ADVICE}`,
      isProblem: true,
      vaults: coinsOfTooLarge,
    },
    badlyAnswered > 0 && {
      kind: "bad answers",
      text: `The Electrum server's answers for ${counted(badlyAnswered, "watched script")} cannot be read or proved, so a spend from there may be missed. Belfry keeps asking.`,
      isProblem: true,
    },
    !isListWhole && {
      kind: "unlisted watches",
      text: "A feature cannot list what it watches, so the Electrum server is not asked about all of it. The log says why.",
      isProblem: true,
    },
  ];
  return limits.filter((limit) => limit !== false);
}
