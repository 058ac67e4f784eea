import { setTimeout } from "node:timers/promises";
import type { RescueView } from "../features/rescue/index.ts";
import { counted } from "../lib/text.ts";
import { BEAT, type Stage } from "./stage.ts";

type Opening = NonNullable<RescueView["opening"]>;

/** The rescue of an opening that nobody stands down, through a spike in fees. */
export async function tellRescue(
  { chain, esplora, owner, say }: Stage,
  rescueId: number,
): Promise<void> {
  async function once(check: (opening: Opening) => unknown): Promise<Opening> {
    for (let looks = 0; looks < 1200; looks++) {
      const { opening } = await owner.get<RescueView>(`rescues/${rescueId}`);
      if (opening && check(opening)) return opening;
      await setTimeout(50);
    }
    throw new Error("The rescue did not go as it should.");
  }
  const isOut = ({ txid }: Opening): boolean => chain.mempool.has(txid ?? "");

  await setTimeout(BEAT);
  const { summary, blocksUntilRescue } = await once(({ timeline }) =>
    timeline.some(({ type }) => type === "vault.confirmed"),
  );
  say(`\n5. The wait. No answer from a phone stops the rescue:\n   | ${summary}`);

  await setTimeout(2 * BEAT);
  esplora.relay.estimate = 4;
  chain.mineEmpty(blocksUntilRescue ?? 0);
  const first = await once(isOut);
  say(
    `\n6. The race. You sleep through ${blocksUntilRescue} blocks, and Belfry sends the rescue at ${first.feeRate} sat/vB.`,
  );

  await setTimeout(BEAT);
  esplora.relay.estimate = 35;
  chain.mineEmpty(1);
  const second = await once((opening) => opening.txid !== first.txid && isOut(opening));
  say(
    `   Fees spike, and a block passes it over. Belfry replaces it with one at ${second.feeRate} sat/vB.`,
  );

  await setTimeout(BEAT);
  chain.mine();
  const { blockHeight, fee } = await once(({ state }) => state === "rescued");
  const { destinations } = await owner.get<RescueView>(`rescues/${rescueId}`);
  say(
    `\n7. The coins are rescued in block ${blockHeight}, for ${counted(BigInt(fee ?? 0), "sat")}, at your cold address:`,
  );
  say(`   ${destinations[0]?.address}`);
}
