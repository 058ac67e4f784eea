import { expect } from "vitest";
import { ALICE, BOB, checksummed, ETH, startAnvil } from "../../../testkit/anvil.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { CODE, order } from "../../../testkit/evm-contracts.ts";
import { programStage } from "../../../testkit/program.ts";

testWithChromium(
  "an EVM wallet's page takes a token, signs its amounts and shows a drain",
  async () => {
    const [{ base, serve }, anvil, page] = await Promise.all([
      programStage(),
      startAnvil(),
      openPage(),
    ]);
    const token = await anvil.token(ALICE);
    const run = await serve([...base, "--source", `${anvil.source}?traces=off`]);
    const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
    await run.printed(/Watching base/);
    await owner.post("wallets", { address: ALICE, label: "Treasury", cold: true });
    await page.goto(`${run.url}/#wallets/${checksummed(ALICE)}`);
    await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
    await page.shows("The source gives no traces");
    await page.submit({ "Token's address": token.address }, "Add the token");
    await page.getByRole("button", { name: "Remove" }).waitFor();

    await token.call(ALICE, "transfer", BOB, 30n * ETH);
    await anvil.pay(ALICE, ALICE, 5n * ETH);
    await page.shows("−30 TST");
    await page.shows("To itself");
    await anvil.rpc("anvil_setCode", ALICE, CODE.pays);
    await anvil.send({ from: BOB, to: ALICE, data: order(BOB, 400n * ETH) });
    await page.shows("its balance fell by 400 ETH");
    await page.getByRole("img", { name: /at most 1000 ETH, and now 599/ }).waitFor();
    await inspect(page, "wallet-evm-drained");
    await page.setViewportSize({ width: 390, height: 700 });
    await inspect(page, "wallet-evm-phone");
    expect(page.faults).toEqual([]);
  },
);
