// A Safe has one unsigned spend at a time, and a Bitcoin spend ties up its change until it is seen in
// the mempool. Programs that were written for BitGo or Pert expect neither, so their payments wait here.
import type { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { type Clock, type Millis, SECOND, sleep, steadyNow } from "../../lib/clock.ts";
import type { SpendView } from "./routes/views.ts";

/** How long a payment waits for the one before it to be signed and sent. */
const PATIENCE: Millis = 20 * SECOND;
const PAUSE: Millis = SECOND / 2;

export async function newestSpendOf(
  own: OwnApi,
  guardedWalletId: number,
): Promise<SpendView | undefined> {
  return (await own.get<{ spends: SpendView[] }>("spends", { guardedWalletId, limit: 1 }))
    .spends[0];
}

function mayPass(error: unknown): boolean {
  if (!(error instanceof Refusal)) return false;
  const { code, fields = {} } = error;
  const isFinal = "awaitsSpend" in fields && !fields.awaitsSpend;
  return code === "RESERVED" || (code === "INSUFFICIENT_FUNDS" && !isFinal);
}

/** Repeats `build` for as long as only the wallet's last spend may be in its way. */
export async function inTurn<T>(
  { clock, signal }: { clock: Clock; signal: AbortSignal },
  own: OwnApi,
  guardedWalletId: number,
  build: () => Promise<T>,
): Promise<T> {
  let wasUnderWay = true;
  for (const end = steadyNow(clock) + PATIENCE; ; await sleep(clock, PAUSE, signal)) {
    try {
      return await build();
    } catch (error) {
      if (!mayPass(error) || signal.aborted || steadyNow(clock) >= end) throw error;
      const last = await newestSpendOf(own, guardedWalletId);
      if (!last || clock.now() - last.createdAt >= PATIENCE) throw error;
      // One that has just ended may have done so after the refusal, which is worth one more try.
      const isUnderWay = ["unsigned", "signed", "broadcast"].includes(last.state);
      if (!isUnderWay && !wasUnderWay) throw error;
      wasUnderWay = isUnderWay;
    }
  }
}
