import { once } from "node:events";
import { setTimeout } from "node:timers/promises";
import type { RescueView } from "../features/rescue/index.ts";
import type { Push } from "./expo.ts";
import { expectOk, PracticePhone } from "./phone.ts";
import { tellRescue } from "./rescue-story.ts";
import { newRescuable } from "./rescues.ts";
import { BEAT, type Stage } from "./stage.ts";

/** A vault, a theft, an alert and a rescue. Every figure is read from the running tower. */
export async function tellStory(stage: Stage): Promise<void> {
  const { chain, expo, pager, owner, towerUrl, say } = stage;
  const phone = new PracticePhone(`${towerUrl}/regtest`, "practice");
  say(`Belfry is running at ${towerUrl}, on a practice chain. Nothing leaves this machine.`);

  await setTimeout(BEAT);
  const vault = newRescuable(chain, { triggers: 60 });
  chain.mine([vault.commitment]);
  expectOk(await phone.register([vault]));
  say(`\n1. The vault. You lock 1 BTC away in block ${chain.height}.`);
  say(`   Your phone registers the ${vault.triggers.length} transactions that could open it.`);
  const rescue = await owner.post<RescueView>("rescues?name=Savings", vault.file);
  say(
    `   You give Belfry its rescue file: ${rescue.rescueCount} signed ways to your cold address.`,
  );
  const outpoints = [`${chain.newVault().commitment.txid}:0`];
  await owner.post("vaults", { network: "regtest", name: "Inheritance", outpoints });
  const events = ["vault.*", "rescue.*", "tower.*"];
  await owner.post("webhooks", { url: `${pager.url}/pager`, events, description: "Pager" });
  say("   Through the API you add a second vault, and a webhook to your pager.");

  await setTimeout(2 * BEAT);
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

  await setTimeout(BEAT);
  const before = await phone.notifications();
  expectOk(await phone.acknowledge(vault));
  const after = await phone.notifications();
  say(
    `\n4. The answer. You acknowledge it on the phone: its open alerts go from ${before.length} to ${after.length}.`,
  );
  say("   A thief with your phone could do that too, so the pager still rings: every 6 hours");
  say("   today and then daily for a week, until you answer by its link or in the dashboard.");
  await tellRescue(stage, rescue.id);
}
