import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import type { PracticeChain } from "./chain.ts";
import type { ExpoStandIn, Push } from "./expo.ts";
import { type PhoneReply, PracticePhone } from "./phone.ts";

/** Time to read a line. */
const BEAT = 700;

export interface Stage {
  chain: PracticeChain;
  expo: ExpoStandIn;
  towerUrl: string;
  say(line: string): void;
}

/** A vault, a theft, an alert and its answer. Every figure is read from the running tower. */
export async function tellStory({ chain, expo, towerUrl, say }: Stage): Promise<void> {
  const phone = new PracticePhone(`${towerUrl}/regtest`, "practice");
  say(`Belfry is running at ${towerUrl}, on a practice chain. Nothing leaves this machine.`);

  await setTimeout(BEAT);
  const vault = chain.newVault({ triggers: 60 });
  chain.mine([vault.commitment]);
  expectOk(await phone.register([vault]));
  say(`\n1. The vault. You lock 1 BTC away in block ${chain.height}.`);
  say(`   Your phone registers the ${vault.triggers.length} transactions that could open it.`);

  await setTimeout(2 * BEAT);
  say("\n2. The theft. Someone with your seed starts to open the vault:");
  say(`   ${vault.trigger.txid}`);
  const ringing = once(expo.events, "push", { signal: AbortSignal.timeout(20_000) });
  const stolenAt = performance.now();
  chain.broadcast(vault.trigger);
  const [push] = (await ringing) as [Push];
  const delay = Math.round(performance.now() - stolenAt);
  say(`\n3. The alert. Your phone rings ${delay} ms later, before the theft is even mined:`);
  say(`   | ${push.title}\n   | ${push.body}`);

  await setTimeout(BEAT);
  const before = await phone.notifications();
  expectOk(await phone.acknowledge(vault));
  const after = await phone.notifications();
  say(
    `\n4. The answer. You acknowledge it: open alerts go from ${before.length} to ${after.length}.`,
  );
  say("   Unanswered, it would ring every 6 hours today, and then daily for a week.");
  say("\nTo guard real vaults, run belfry with no command.");
}

function expectOk({ status, text }: PhoneReply): void {
  if (status !== 200) throw new Error(`The tower answered ${status}: ${text}`);
}
