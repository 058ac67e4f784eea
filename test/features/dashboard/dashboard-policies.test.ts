import { expect } from "vitest";
import { PracticeChain, PracticeEsplora } from "../../../src/demo/index.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { ALICE, BOB, ETH } from "../../../testkit/anvil.ts";
import { PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { guardBitcoin, KEYS, scriptOf, to } from "../../../testkit/guarded.ts";
import { anvilWithSafe } from "../../../testkit/safe.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

testWithChromium(
  "a rule is edited from its own terms, and a gas withdrawal is made once",
  async () => {
    const [esplora, anvil] = [
      await started(new PracticeEsplora(new PracticeChain())),
      await anvilWithSafe(),
    ];
    const [{ owner, url }, page] = await Promise.all([
      cosigningProgram(`regtest=esplora:${esplora.url}`, ["--source", anvil.source]),
      openPage({ viewport: { width: 390, height: 800 } }),
    ]);
    await owner.post("guarded-wallets", { name: "Treasury", network: "regtest", ...KEYS });
    const terms = {
      type: "velocity",
      asset: "local",
      windowMs: 84 * HOUR,
      action: "approve",
      approvals: 3,
    };
    await owner.post("rules", { ...terms, limit: String(20n * ETH) });
    const station = await owner.post("gas-stations", { network: "local" });
    await anvil.pay(ALICE, station.address, 2n * ETH);
    await page.goto(`${url}/#rules`);
    await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
    await page.shows("its quorum cannot be reached");
    async function replace(Limit) {
      await page.getByLabel("In place of").selectOption("1");
      await page.getByLabel("Over how many hours").waitFor();
      expect(await page.getByLabel("Limit", { exact: true }).inputValue()).toBe("20");
      await page.submit({ Limit }, "Save the rule");
    }
    await replace("50");
    await page.shows("A change is pending");
    await inspect(page, "rules-pending");
    await replace(".5");
    await page.shows(/It cancels what was waiting.*50 ETH in 3 days 12 hours/);
    expect(await owner.get("rules")).toMatchObject({
      rules: [{ ...terms, limit: String(ETH / 2n) }],
      pending: [],
    });

    await page.visit("Gas stations");
    await page.submit({ To: BOB }, "Withdraw");
    await page.shows("Give an amount, or tick");
    const loseReply = (route) => route.fetch().then(() => route.abort());
    await page.route("**/withdrawals", loseReply, { times: 1 });
    await page.submit({ ETH: ".5" }, "Withdraw");
    await page.shows("It may have gone through");
    await inspect(page, "gas-withdrawal");
    await page.push("Withdraw");
    await page.shows("0.5 ETH is on its way");
    expect(page.questions.at(-1)).toContain(`Send 0.5 ETH to ${BOB}?`);
    expect((await owner.get("gas-stations/1/transactions")).transactions).toHaveLength(1);
    await owner.post("wallets", { address: BOB });
    await page.submit({ "A watched wallet's address": BOB }, "Turn on");
    await page.getByRole("button", { name: "Turn off" }).waitFor();
    expect(page.questions.at(-1)).toMatch(/^Keep 0x\w+ topped up\?.*fills it to 0.01 ETH/s);
    await owner.post("cosigner/freeze");
    await page.shows("the station makes no withdrawal or top-up");
    await page.submit({ To: BOB, ETH: "0.1" }, "Withdraw");
    await page.shows("nothing can be withdrawn");
    await inspect(page, "gas-frozen");
    expect(page.faults).toEqual([]);
  },
);

testWithChromium("a quorum out of reach is named on each page that it concerns", async () => {
  const chain = new PracticeChain();
  const esplora = await started(new PracticeEsplora(chain));
  const [world, page] = await Promise.all([
    cosigningProgram(`regtest=esplora:${esplora.url}`),
    openPage({ viewport: { width: 390, height: 800 } }),
  ]);
  const { owner, ben, url } = world;
  const wallet = await guardBitcoin(world);
  chain.mine([chain.pay(scriptOf(await wallet.address()), 1_000_000n)]);
  await world.until(async () => (await wallet.balance()).available === "1000000");
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  await owner.ok("DELETE", `approvers/${ben.accountId}`);
  await page.goto(`${url}/#rules`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  await page.getByLabel("In place of").selectOption("1");
  await page.getByLabel("Limit", { exact: true }).waitFor({ state: "detached" });
  await page.submit({ "How many approvers": "3" }, "Save the rule");
  await page.shows(/^It is done\. It asks for 3 approvals/);
  expect(await page.getByRole("button", { name: "Cancel" }).count()).toBe(1);
  await inspect(page, "rules-quorum");

  await wallet.pay(to(10_000), owner);
  const shortfall = "it needs 3 approvals, and 2 approvers may give one";
  for (const [place, name] of [
    ["approvals", "approvals-quorum"],
    [`guarded/${wallet.id}`, "spend-quorum"],
  ]) {
    await page.goto(`${url}/#${place}`);
    await page.shows(shortfall);
    await inspect(page, name);
  }
  expect(page.faults).toEqual([]);
});
