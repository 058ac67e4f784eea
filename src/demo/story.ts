import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import type { RescueView } from "../features/rescue/index.ts";
import { counted } from "../lib/text.ts";
import type { PracticeChain } from "./chain.ts";
import type { PracticeEsplora } from "./esplora.ts";
import type { ExpoStandIn, Push } from "./expo.ts";
import type { PracticeOwner } from "./owner.ts";
import { expectOk, PracticePhone } from "./phone.ts";
import { newRescuable } from "./rescues.ts";
import type { Receiver } from "./stand-in.ts";

/** Milliseconds in which to read one line. */
export const PAUSE = 700;

export interface Demo {
  chain: PracticeChain;
  esplora: PracticeEsplora;
  expo: ExpoStandIn;
  pager: Receiver;
  owner: PracticeOwner;
  towerUrl: string;
  say(line: string): void;
}

/** A vault, a theft, an alert and a rescue. Every figure is read from the running tower. */
export async function tellStory(demo: Demo): Promise<void> {
  const { chain, expo, pager, owner, towerUrl, say } = demo;
  const phone = new PracticePhone(`${towerUrl}/regtest`, "practice");
  say(`Belfry is running at ${towerUrl}, on a practice chain. Nothing leaves this machine.`);

  await setTimeout(PAUSE);
  const vault = newRescuable(chain, { triggers: 60 });
  chain.mine([vault.commitment]);
  expectOk(await phone.register([vault]));
  say(`\n1. The vault. You lock 1 BTC away in block ${chain.height}.`);
  say(`   Your phone registers the ${vault.triggers.length} transactions that could open it.`);
  const rescue = await owner.post<RescueView>("rescues?name=Savings", vault.file);
  say(
    `   You give Belfry its rescue file: ${rescue.rescueCount} signed ways to your cold address.`,
  );
  const second = chain.newVault();
  chain.mine([second.commitment]);
  const outpoints = [`${second.commitment.txid}:0`];
  await owner.post("vaults", { network: "regtest", name: "Inheritance", outpoints });
  const events = ["vault.*", "rescue.*", "tower.*"];
  await owner.post("webhooks", { url: `${pager.url}/pager`, events, description: "Pager" });
  say("   Through the API you add a second vault, and a webhook to your pager.");

  await setTimeout(2 * PAUSE);
  say("\n2. The theft. Someone with your seed starts to open the vault:");
  say(`   ${vault.trigger.txid}`);
  const signal = AbortSignal.timeout(20_000);
  const ringing = once(expo.events, "push", { signal });
  const paging = once(pager.events, "webhook", { signal });
  const stolenAt = performance.now();
  chain.broadcast(vault.trigger);
  const [push] = (await ringing) as [Push];
  const delay = Math.round(performance.now() - stolenAt);
  say(`\n3. The alert. Your phone rings ${delay} ms later, before the theft is even mined:`);
  say(`   | ${push.title}\n   | ${push.body}`);
  await paging;
  say("   So does your pager, by a signed webhook.");
  chain.mine();

  await setTimeout(PAUSE);
  const before = await phone.notifications();
  expectOk(await phone.acknowledge(vault));
  const after = await phone.notifications();
  say(
    `\n4. The answer. You acknowledge it on the phone: its open alerts go from ${before.length} to ${after.length}.`,
  );
  say("   A thief with your phone could do that too, so the pager still rings: every 6 hours");
  say("   today and then daily for a week, until you answer by its link or in the dashboard.");
  await tellRescue(demo, rescue.id);
}

type Opening = NonNullable<RescueView["opening"]>;

/** Nobody cancels the rescue, so Belfry broadcasts it, and bumps its fee when fees spike. */
export async function tellRescue(
  { chain, esplora, owner, say }: Demo,
  rescueId: number,
): Promise<void> {
  async function waitForOpening(check: (opening: Opening) => unknown): Promise<Opening> {
    for (let polls = 0; polls < 1200; polls++) {
      const { opening } = await owner.get<RescueView>(`rescues/${rescueId}`);
      if (opening && check(opening)) return opening;
      await setTimeout(50);
    }
    throw new Error("The rescue did not go as it should.");
  }
  const isInMempool = ({ txid }: Opening): boolean => chain.mempool.has(txid ?? "");

  await setTimeout(PAUSE);
  const { summary, blocksUntilRescue } = await waitForOpening(({ timeline }) =>
    timeline.some(({ type }) => type === "vault.confirmed"),
  );
  say(`\n5. The wait. No answer from a phone stops the rescue:\n   | ${summary}`);

  await setTimeout(2 * PAUSE);
  esplora.relay.estimate = 4;
  chain.mineEmpty(blocksUntilRescue ?? 0);
  const first = await waitForOpening(isInMempool);
  say(
    `\n6. The race. You sleep through ${blocksUntilRescue} blocks, and Belfry sends the rescue at ${first.feeRate} sat/vB.`,
  );

  await setTimeout(PAUSE);
  esplora.relay.estimate = 35;
  chain.mineEmpty(1);
  const second = await waitForOpening(
    (opening) => opening.txid !== first.txid && isInMempool(opening),
  );
  say(
    `   Fees spike, and a block passes it over. Belfry replaces it with one at ${second.feeRate} sat/vB.`,
  );

  await setTimeout(PAUSE);
  chain.mine();
  const { blockHeight, fee } = await waitForOpening(({ state }) => state === "rescued");
  const { destinations } = await owner.get<RescueView>(`rescues/${rescueId}`);
  say(
    `\n7. The coins are rescued in block ${blockHeight}, for ${counted(BigInt(fee ?? 0), "sat")}, at your cold address:`,
  );
  say(`   ${destinations[0]?.address}`);
}
