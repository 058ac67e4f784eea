import { expect, test } from "vitest";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { claim, signUp } from "../../../testkit/api.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

async function ownedTower(options = {}) {
  const world = await startTower(options);
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  const add = (body) => owner.call("POST", "vaults", { network: "regtest", name: "V", ...body });
  const rung = () => hook.bodies.map(({ data }) => data.txid);
  return Object.assign(world, { owner, hook, add, rung });
}

const coinOf = (vault, vout = 0) => outpoint(vault.commitment.txid, vout);

test("a vault is watched by its triggers, its commitment or its coins, opened already or not", async () => {
  const { chain, add, rung, settle } = await ownedTower();
  const forms = [
    ({ triggers }) => ({ triggerTxIds: triggers.map(({ txid }) => ` ${txid.toUpperCase()}`) }),
    ({ commitment }) => ({ commitment: commitment.raw.toString("hex") }),
    ({ commitment }) => ({ outpoints: [`${commitment.txid}:0`] }),
    ({ commitment }) => ({ outpoints: [{ txid: commitment.txid, vout: 0 }] }),
  ];
  const [early, late] = [forms.map(() => chain.newVault()), forms.map(() => chain.newVault())];
  chain.mine(early.flatMap(({ commitment, trigger }) => [commitment, trigger]));
  await settle();
  for (const [n, form] of forms.entries()) {
    expect((await add(form(early[n]))).status).toBe(201);
    expect((await add(form(late[n]))).body).toMatchObject({ status: "watching", alert: null });
  }
  await settle();
  for (const vault of late) chain.broadcast(chain.spend(coinOf(vault, 1)));
  for (const { trigger } of late) chain.broadcast(trigger);
  chain.mine();
  await settle();
  expect(rung().sort()).toEqual([...early, ...late].map(({ trigger }) => trigger.txid).sort());
});

test("an answer for one coin of a vault does not cover another, and one spend rings once", async () => {
  const { chain, owner, add, rung, settle } = await ownedTower();
  const vault = chain.newVault();
  const outpoints = [0, 1, 2].map((vout) => `${vault.commitment.txid}:${vout}`);
  const { id } = (await add({ outpoints, triggerTxIds: [vault.trigger.txid] })).body;
  await settle();
  chain.broadcast(vault.trigger);
  await settle();
  expect((await owner.post(`vaults/${id}/acknowledge`)).status).toBe("acknowledged");
  chain.mine();
  const second = chain.spend(coinOf(vault, 1));
  chain.mine([second]);
  await settle();
  expect(rung()).toEqual([vault.trigger.txid, second.txid]);
  expect(await owner.get(`vaults/${id}`)).toMatchObject({
    ...{ outpoints, triggerCount: 1, status: "triggered" },
    alert: { txid: second.txid, spend: "confirmed", open: true },
  });
});

test("neither an early acknowledgement nor a deletion silences anything", async () => {
  const world = await ownedTower({ openSignup: true });
  const { chain, owner, phone, hook, settle, pass } = world;
  const vault = chain.newVault();
  const alice = await signUp(world, "alice");
  const [kept, hers] = [await owner.watch(vault), await alice.watch(vault)];
  await phone.watch(vault);
  await owner.post(`vaults/${kept.id}/acknowledge`);
  chain.broadcast(vault.trigger);
  await settle();
  await alice.ok("DELETE", `vaults/${hers.id}`);
  expect((await alice.call("GET", `vaults/${hers.id}`)).status).toBe(404);
  await pass(6 * HOUR);
  const reminded = hook.bodies.filter(({ reminder }) => reminder).map(({ data }) => data.name);
  expect(reminded.sort()).toEqual(["Savings", "Savings", "Savings #1"]);
  expect(phone.pushes).toHaveLength(2);
  expect((await alice.watch(chain.newVault())).id).toBeGreaterThan(hers.id);
});

test("vaults are listed in pages, the newest first", async () => {
  const { chain, owner } = await ownedTower();
  for (const name of "abc") await owner.watch(chain.newVault(), name);
  const first = await owner.get("vaults?limit=2");
  const second = await owner.get(`vaults?limit=2&cursor=${first.nextCursor}`);
  expect([...first.vaults, ...second.vaults].map(({ name }) => name)).toEqual(["c", "b", "a"]);
  expect(second.nextCursor).toBeNull();
});

test("a vault that could not be watched as it was meant is refused, by its field", async () => {
  const { chain, owner, add } = await ownedTower();
  const { commitment, trigger } = chain.newVault();
  const triggerTxIds = [trigger.txid];
  for (const [body, error] of [
    [{}, /nothing to watch/],
    [{ triggerTxIds, network: "bitcoin" }, /^network: bitcoin is off/],
    [{ triggerTxIds, network: "mainnet" }, /^network: must be one of/],
    [{ triggerTxIds, name: " " }, /^name/],
    [{ triggerTxIds: ["abc"] }, /^triggerTxIds/],
    [{ triggerTxids: triggerTxIds }, /not known: triggerTxids/],
    [{ outpoints: [trigger.txid] }, /^outpoints\[0\]/],
    [{ outpoints: [`${trigger.txid}:-1`] }, /^outpoints\[0\]/],
    [{ triggerTxIds, commitment: "00ff" }, /^commitment/],
    [{ commitment: commitment.raw.toString("hex"), vaultOutput: 3 }, /^vaultOutput/],
  ]) {
    expect(await add(body)).toMatchObject({
      status: 400,
      body: { error: expect.stringMatching(error) },
    });
  }
  expect((await owner.get("vaults")).count).toBe(0);
});

test("with commitments, an account's vault has to pay like a phone's", async () => {
  const world = await ownedTower({ openSignup: true, withCommitments: true });
  const alice = await signUp(world, "alice");
  await expect(alice.watch(world.chain.newVault())).rejects.toThrow(/403: commitment/);
  await world.owner.watch(world.chain.newVault());
});

test("a spend that passed for a fee bump rings once it shares a block with the first", async () => {
  const world = await startTower();
  const { chain, settle } = world;
  const owner = await claim(world);
  const [first, second] = [chain.spend(), chain.spend()];
  const { id } = await owner.post("vaults", {
    network: "regtest",
    name: "Two",
    triggerTxIds: [first.txid, second.txid],
  });
  chain.broadcast(first);
  await settle();
  await owner.post(`vaults/${id}/acknowledge`);
  chain.broadcast(second);
  await settle();
  chain.mine([second, first]);
  await settle();
  const { events } = await owner.get("events?types=vault.triggered");
  expect(events.map(({ data }) => data.txid)).toEqual([first.txid, second.txid]);
  expect(await owner.get(`vaults/${id}`)).toMatchObject({ status: "triggered" });
  expect((await owner.call("GET", "vaults?cursor=")).status).toBe(400);
});
