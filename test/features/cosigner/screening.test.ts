import { networks, Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { guardedTower, OTHER, PAYEE, scriptOf, to } from "../../../testkit/guarded.ts";
import { Oracle } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const network = networks.regtest;
const refusal = (status, error) => ({ status, body: { error: expect.stringMatching(error) } });

test("screening holds a listed sender's coins, and whatever it cannot check, until an admin releases them", async () => {
  const screener = await started(new Oracle());
  const cosigner = {
    screeningList: new Set([OTHER.script.toString("hex")]),
    screeningUrl: new URL(screener.target),
  };
  const world = await guardedTower([], { cosigner });
  const { owner, sam, wallet, chain, heard } = world;
  const script = scriptOf(await wallet.address());
  async function receive(sender, sats) {
    const source = chain.pay(sender.script, sats + 1000n);
    const payment = buildTransaction([outpoint(source.txid, 0)], [{ sats, script }]);
    chain.mine([source, payment]);
    return world.until(async () =>
      (await owner.get("deposits")).deposits.find(
        ({ txHash, state }) => txHash === payment.txid && state !== "unscreened",
      ),
    );
  }

  expect(await receive(PAYEE, 10_000n)).toMatchObject({ state: "clear" });
  expect(screener.bodies[0]).toMatchObject({
    senders: [PAYEE.address],
    amounts: [{ amount: "10000" }],
  });
  const tainted = await receive(OTHER, 500_000n);
  expect(tainted).toMatchObject({
    state: "held",
    reason: `Its sender ${OTHER.address} is on the operator's list.`,
  });
  screener.says({ verdict: "deny", reason: "Too risky" });
  expect((await receive(PAYEE, 20_000n)).reason).toContain("Too risky");
  screener.says({ ok: true });
  expect((await receive(PAYEE, 40_000n)).reason).toContain("gave no verdict");
  expect(await wallet.balance()).toMatchObject({
    total: "570000",
    available: "10000",
    frozen: "560000",
  });
  await world.until(() => heard("deposit.held").length === 3);

  expect(await sam.call("POST", `${wallet.path}/spends`, to(100_000))).toMatchObject({
    status: 409,
    body: { code: "INSUFFICIENT_FUNDS" },
  });
  const direct = new Psbt({ network })
    .addInput({ hash: tainted.txHash, index: 0 })
    .addOutput({ address: PAYEE.address, value: 499_000n });
  expect(
    await sam.call("POST", `${wallet.path}/spends`, { psbt: direct.toBase64() }),
  ).toMatchObject(refusal(409, /frozen by screening/));
  expect((await sam.call("POST", `deposits/${tainted.id}/release`)).status).toBe(403);
  expect((await owner.get("warnings")).count).toBe(3);
  await owner.post(`deposits/${tainted.id}/release`);
  expect((await owner.get("warnings")).count).toBe(2);
  await wallet.reaches(await wallet.pay(to(100_000)), "broadcast");
  await world.until(async () => (await wallet.balance()).available === "409620");
});

test("every payment is held while the screening list cannot be read", async () => {
  const world = await guardedTower([], { cosigner: { screeningList: new Error("No such file.") } });
  const { wallet, chain, heard } = world;
  chain.mine([chain.pay(scriptOf(await wallet.address()), 10_000n)]);
  await world.until(() => heard("deposit.held").length === 1);
  expect((await world.owner.get("deposits")).deposits).toMatchObject([
    { state: "held", reason: "The operator's list could not be read." },
  ]);
  expect(await wallet.balance()).toMatchObject({ available: "0", frozen: "10000" });
});
