import { expect, test } from "vitest";
import { holdOf } from "../../../src/features/cosigner/freeze.ts";
import { spendById } from "../../../src/features/cosigner/spends.ts";
import { HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { ALICE, account, BOB, ETH, testWithAnvil } from "../../../testkit/anvil.ts";
import { guardedTower, PAYEE, scriptOf, signPsbt, to } from "../../../testkit/guarded.ts";
import { guardedSafe, paying, safeCall, towerWithSafe } from "../../../testkit/safe.ts";
import { answering } from "../../../testkit/stage.ts";

async function holdOn({ tower: { store } }, { id }) {
  return (await holdOf(store.db, await spendById(store.db, id)))?.state;
}

function twoMinutes({ until }) {
  let ticks = 8;
  return until(() => ticks-- <= 0, 15_000);
}

const stuck = ({ until, owner }, { id }) =>
  until(async () => (await owner.get(`spends/${id}`)).error, 2000);

test("a freeze holds what a dead node never got, and owns up to what a server was offered", async () => {
  const world = await guardedTower([300_000n, 300_000n, 300_000n]);
  const { owner, ann, sam, wallet, esplora, chain } = world;
  esplora.intercept = answering(/^\/tx$/, 500);
  const offered = await wallet.pay(to(10_000));
  await stuck(world, offered);
  const [regretted, wanted] = [await wallet.build(to(20_000)), await wallet.build(to(30_000))];
  esplora.intercept = answering(/./, 500);
  for (const spend of [regretted, wanted]) await wallet.submit(spend);
  await stuck(world, wanted);
  await sam.post(`${wallet.path}/freeze`);
  esplora.intercept = undefined;
  await twoMinutes(world);
  expect(chain.mempool.size).toBe(0);
  expect([await holdOn(world, offered), await holdOn(world, regretted)]).toEqual(["left", "held"]);
  expect(await sam.call("POST", `spends/${regretted.id}/cancel`, {})).toMatchObject({
    status: 200,
    body: { state: "cancelled", signedAt: null, txHash: null },
  });

  const { approval } = await owner.post(`${wallet.path}/unfreeze`);
  await ann.post(`approvals/${approval.id}/approve`);
  for (const spend of [offered, wanted]) await wallet.reaches(spend, "broadcast");
  expect(chain.mempool.size).toBe(2);
});

test("an unsent spend waits for a new approval rule, and reads denied when a newer limit stops it", async () => {
  const world = await guardedTower();
  const { owner, ann, wallet, esplora, chain } = world;
  const spend = await wallet.build(to(100_000));
  esplora.intercept = answering(/./, 500);
  const reply = await fetch(`${world.url}/api/spends/${spend.id}/sign`, {
    method: "POST",
    headers: {
      "x-api-key": (await owner.post("keys", { name: "Signer" })).apiKey,
      "content-type": "application/octet-stream",
    },
    body: Buffer.from(signPsbt(spend.psbt), "base64"),
  });
  expect(await reply.json()).toMatchObject({ state: "signed" });
  await stuck(world, spend);
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  esplora.intercept = undefined;
  const id = await world.until(
    async () => (await owner.get(`spends/${spend.id}`)).approvalId,
    2000,
  );
  esplora.intercept = answering(/./, 500);
  await ann.post(`approvals/${id}/approve`);
  await stuck(world, spend);
  await owner.post("rules", { type: "velocity", limit: "50000", windowMs: HOUR, action: "deny" });
  esplora.intercept = undefined;
  await world.until(async () => (await owner.get(`approvals/${id}`)).state === "denied", 2000);
  expect([chain.mempool.size, (await wallet.balance()).available]).toEqual([0, "1000000"]);
});

test("a screening list is read again once it is mended, and what it held is screened", async () => {
  let file = new Error("No such file.");
  const world = await guardedTower([], {
    cosigner: { screeningList: file, readScreeningList: async () => file },
  });
  const { wallet, chain, heard, owner } = world;
  chain.mine([chain.pay(scriptOf(await wallet.address()), 10_000n)]);
  await world.until(() => heard("deposit.held").length === 1);
  const problems = async () => (await world.tower.health()).problems.join();
  expect(await problems()).toContain("screening list");
  file = new Set([PAYEE.script.toString("hex")]);
  await world.until(async () => {
    const [{ state, reason }] = (await owner.get("deposits")).deposits;
    return state !== "unscreened" && !reason?.includes("could not be read");
  }, 2000);
  expect(await problems()).not.toContain("screening list");
});

testWithAnvil("a freeze holds a Safe's spend at an empty station, and a withdrawal", async () => {
  const world = await guardedSafe();
  const { anvil, owner, sam, wallet, station } = world;
  const [payee, path] = [account("e5"), `gas-stations/${station.id}`];
  await owner.ok("PATCH", path, { maxGasPrice: "1" });
  await owner.post(`${path}/withdrawals`, { address: payee, amount: "1000" });
  await anvil.rpc("anvil_setBalance", station.address, "0x0");
  await anvil.mine();
  await twoMinutes(world);
  const { approval } = await owner.ok("PATCH", path, { maxGasPrice: String(10n ** 11n) });
  expect(approval).toBeFalsy();
  const spend = await wallet.pay(paying(payee, ETH));
  expect(await stuck(world, spend)).toContain("to spare");
  await sam.post("cosigner/freeze");
  await anvil.pay(ALICE, station.address, ETH);
  await twoMinutes(world);
  expect([await anvil.pool(), await holdOn(world, spend)]).toEqual([[], "held"]);
  expect((await owner.get(`${path}/transactions`)).transactions).toContainEqual(
    expect.objectContaining({ purpose: "withdrawal", error: "The workspace is frozen." }),
  );
  expect((await sam.post(`spends/${spend.id}/cancel`)).state).toBe("cancelled");
});

testWithAnvil("a delayed Safe spend outlasts an RPC outage", async () => {
  const world = await guardedSafe();
  const { anvil, owner, wallet, address } = world;
  await owner.post("rules", { type: "every", action: "delay", delayMs: HOUR });
  const spend = await wallet.pay(paying(account("e5"), ETH));
  // Every call to the Safe now gets an error from the node.
  const code = await anvil.rpc("eth_getCode", address, "latest");
  await anvil.rpc("anvil_setCode", address, "0xfe");
  world.clock.advance(HOUR);
  expect(await stuck(world, spend)).toContain("cannot be asked");
  await anvil.rpc("anvil_setCode", address, code);
  await anvil.mine();
  world.clock.advance(HOUR);
  await wallet.settles(spend);
});

testWithAnvil(
  "an approved Safe spend outlasts a node that answers a call with nothing",
  async () => {
    const world = await guardedSafe({ hasProvider: true });
    const { owner, ann, wallet, provider } = world;
    await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
    for (const call of [safeCall("getOwners"), safeCall("getThreshold")]) {
      const spend = await wallet.pay(paying(account("e5"), ETH));
      provider.meddle = ({ params }) => (params?.[0]?.data === call ? { result: "0x" } : undefined);
      await ann.post(`approvals/${spend.approvalId}/approve`);
      expect(await stuck(world, spend)).toContain("cannot be asked");
      provider.meddle = undefined;
      world.clock.advance(MINUTE);
      await wallet.settles(spend);
    }
  },
);

testWithAnvil("limits on ETH and on a token can be tightened during an RPC outage", async () => {
  const { anvil, owner, provider, clock } = await towerWithSafe({ hasProvider: true });
  const token = `local:${(await anvil.token(ALICE)).address}`;
  const limit = (asset, most) => ({ type: "amount", asset, limit: most, action: "deny" });
  const { id } = await owner.post("rules", limit(token, "500"));
  provider.intercept = answering(/./, 500);
  const call = (...request) => clock.during(owner.call(...request));
  expect((await call("POST", "rules", limit(`local:${BOB}`, "5"))).status).toBe(503);
  expect((await call("POST", "rules", limit("local", "5"))).status).toBe(201);
  expect((await call("PUT", `rules/${id}`, limit(token, "5"))).body.applied).toBe(true);
  const { assets } = (await call("GET", "assets")).body;
  expect(assets.map((asset) => asset.id)).toEqual(["local", token]);
});

test("a frozen wallet cancels a spend that is in the mempool, and does not speed it up", async () => {
  const { sam, wallet, chain } = await guardedTower();
  const sent = await wallet.reaches(await wallet.pay(to(100_000)), "broadcast");
  await sam.post("cosigner/freeze");
  expect((await sam.call("POST", `spends/${sent.id}/speed-up`, {})).body.code).toBe("FROZEN");
  const { body } = await wallet.submit(await sam.post(`spends/${sent.id}/cancel`));
  const { txHash } = await wallet.reaches(body, "broadcast");
  expect([...chain.mempool.keys()]).toEqual([txHash]);
});

test("approvers are told when an approved spend that has not left has to wait again", async () => {
  const world = await guardedTower();
  const { owner, ann, wallet, esplora, heard, until } = world;
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  const spend = await wallet.pay(to(100_000));
  esplora.intercept = answering(/./, 500);
  await ann.post(`approvals/${spend.approvalId}/approve`);
  await stuck(world, spend);
  await owner.post("rules", { type: "every", action: "approve", approvals: 2 });
  esplora.intercept = undefined;
  await until(async () => (await owner.get(`spends/${spend.id}`)).state === "waiting", 2000);
  await twoMinutes(world);
  expect(heard("spend.waiting")).toHaveLength(2);
});
