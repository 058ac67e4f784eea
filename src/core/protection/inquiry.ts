import { outpointNamed } from "../../lib/bitcoin/transaction.ts";
import { SECOND } from "../../lib/clock.ts";
import { reasonOf } from "../../lib/errors.ts";
import type { Source } from "../chain/sources/source.ts";
import type { BitcoinChain } from "../feature.ts";
import { Loop } from "../scheduler/loop.ts";
import { type CoinAnswer, FEE_RATE, PACKAGES } from "./evidence.ts";

const PER_STEP = 20;

/** One's own server is asked first, so that a public one is spared if that finds the coin. */
async function findCoin(sources: Source[], name: string): Promise<CoinAnswer> {
  let [answer, failure]: [CoinAnswer, unknown] = [{ state: "unknowable" }, undefined];
  for (const source of sources.toSorted((a, b) => Number(b.unmetered) - Number(a.unmetered))) {
    try {
      const found = await source.coin?.(outpointNamed(name));
      if (typeof found === "object") return { state: found.state, sats: String(found.sats) };
      if (found) answer = { state: found };
    } catch (error) {
      failure = new Error(`${source.name} cannot be asked: ${reasonOf(error)}`);
    }
  }
  if (failure && answer.state === "unknowable") throw failure;
  return answer;
}

/** Null if a source says that it has no estimate. Throws if none can be asked. */
async function noEstimate(sources: Source[]): Promise<number | null> {
  const asking = Promise.any(sources.map((source) => source.feeRate("spare")));
  return (await asking.catch((all: AggregateError) => Promise.reject(all.errors[0]))) ?? null;
}

async function anyTakesPackages(sources: Source[]): Promise<boolean | null> {
  const answers = await Promise.all(sources.map((source) => source.takesPackages?.()));
  return answers.includes(true) || (answers.includes(undefined) ? null : false);
}

/** Puts the questions of `Evidence` to one network's sources. */
export function inquiryLoop(chain: BitcoinChain): Loop {
  const { store, network, clock, signal, broadcaster, follower } = chain;

  async function answerTo(subject: string): Promise<unknown> {
    const sources = follower().upToDate;
    if (sources.length === 0) throw new Error("no source is up to date");
    if (subject === FEE_RATE) return (await broadcaster.estimate("spare")) ?? noEstimate(sources);
    return subject === PACKAGES ? anyTakesPackages(sources) : findCoin(sources, subject);
  }

  let isFirst = true;
  const loop = new Loop(chain, {
    purpose: `check coins on ${network}`,
    period: () => 30 * SECOND,
    async step() {
      // The sources may be others than before this start.
      if (isFirst)
        await store.write(({ db }) =>
          db
            .deleteFrom("evidence")
            .where((eb) => eb.and({ network, subject: PACKAGES }))
            .execute(),
        );
      isFirst = false;
      const due = await store.db
        .selectFrom("evidence")
        .select(["subject", "asked_at"])
        .where("network", "=", network)
        .where("turn", "is not", null)
        .orderBy("turn")
        .limit(PER_STEP)
        .execute();
      for (const { subject, asked_at } of due) {
        const outcome = await answerTo(subject).then(
          (answer) => ({ answer: JSON.stringify(answer), answered_at: clock.now(), error: null }),
          (error) => ({ error: reasonOf(error) }),
        );
        if (signal.aborted) return;
        await store.write(({ db }) =>
          db
            .updateTable("evidence")
            .set({ ...outcome, turn: null })
            .where((eb) => eb.and({ network, subject, asked_at }))
            .execute(),
        );
      }
      return due.length > 0 ? "again" : undefined;
    },
  });
  store.on("evidence", signal, loop.wake);
  return loop;
}
