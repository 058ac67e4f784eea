import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { DAY, HOUR } from "../../../src/lib/clock.ts";
import { signUp } from "../../../testkit/api.ts";
import { rescueTower } from "../../../testkit/rescue.ts";
import { Hook } from "../../../testkit/services.ts";
import { practiceVault } from "../../../testkit/sharded.ts";
import { started } from "../../../testkit/stage.ts";
import { COLD, THIEF } from "../../../testkit/wallets.js";

async function tower() {
  const world = await rescueTower();
  /** The webhook's messages of one type, once there are at least `count`. */
  async function heard(type, count = 1) {
    const read = () => world.hook.bodies.filter((body) => body.type === type);
    await world.until(() => read().length >= count);
    await world.settle();
    return read();
  }
  const counts = async (type, count) => (await heard(type, count)).map(({ reminder }) => reminder);
  return Object.assign(world, { heard, counts });
}

/** A rescue that waits for a click, while the vault's delay has run out. */
async function endangered() {
  const world = await tower();
  const vault = await world.armed({ lockBlocks: 3 }, { policy: "manual" });
  world.chain.mine([vault.trigger]);
  world.chain.mineEmpty(2);
  const [warning] = await world.heard("rescue.endangered");
  return Object.assign(world, { vault, warning });
}

/** A cold wallet, and a way to make rival thefts of its one coin. */
async function coldWallet() {
  const world = await tower();
  const { chain, owner } = world;
  await owner.post("wallets", { address: COLD.address, label: "Cold", cold: true });
  const gift = chain.pay(COLD.script, 50_000n);
  chain.mine([gift]);
  await world.until(
    async () => (await owner.get("wallets")).wallets[0].history.coverage === "full",
  );
  await world.settle();
  const theft = (sats) =>
    buildTransaction([outpoint(gift.txid, 0)], [{ script: THIEF.script, sats }]);
  return Object.assign(world, { theft });
}

const press = (link) => fetch(link, { method: "POST" });
const pageAt = async (link) => (await fetch(link)).text();

test("a rescue's danger reminds until its own link is answered", async () => {
  const { owner, vault, warning, counts, pass } = await endangered();
  await owner.post(`vaults/${vault.view.vaultId}/acknowledge`);
  await pass(6 * HOUR);
  expect(await counts("rescue.endangered", 2)).toEqual([0, 1]);
  expect(await pageAt(warning.acknowledgeUrl)).toMatch(/is in danger.*<form/s);
  expect((await press(warning.acknowledgeUrl)).status).toBe(200);
  await pass(6 * HOUR);
  expect(await counts("rescue.endangered", 2)).toEqual([0, 1]);
  expect((await vault.steps()).at(-1)).toBe("warning.acknowledged");
});

test("a danger that is over reminds no more", async () => {
  const world = await endangered();
  const { chain, owner, vault, warning, counts, pass } = world;
  chain.mine([vault.rescues[0]]);
  await vault.reaches("rescued");
  expect((await owner.get("warnings")).warnings).toEqual([]);
  expect(await pageAt(warning.acknowledgeUrl)).toContain("This is over");
  await owner.ok("DELETE", `rescues/${vault.id}`);
  await pass(6 * HOUR);
  expect(await counts("rescue.endangered")).toEqual([0]);
});

test("a loss reminds, and reaches a channel that is added later", async () => {
  const world = await endangered();
  const { chain, owner, vault, counts, pass } = world;
  chain.mine([chain.spend(outpoint(vault.trigger.txid, 0))]);
  await counts("rescue.lost");
  await pass(6 * HOUR);
  expect(await counts("rescue.lost", 2)).toEqual([0, 1]);
  const late = await started(new Hook());
  await owner.post("webhooks", { url: late.target, events: ["vault.triggered"] });
  await world.settle();
  expect(late.types.sort()).toEqual(["rescue.lost", "vault.triggered"]);
});

test("a shortfall reminds until the fee wallet is funded, and each party answers for itself", async () => {
  const world = await tower();
  const { chain, owner, counts, pass } = world;
  const alice = await signUp(world, "alice");
  await alice.post("trees?name=Hers", (await practiceVault(chain)).file());
  const { id } = await world.until(async () => (await alice.get("warnings")).warnings[0]);
  await alice.post(`warnings/${id}/acknowledge`);
  expect((await alice.get("warnings")).warnings).toEqual([]);
  expect((await owner.get("warnings")).warnings).toMatchObject([{ id, type: "tree.underfunded" }]);
  await owner.post(`warnings/${id}/acknowledge`);

  await owner.post("trees?name=Ours", (await practiceVault(chain)).file());
  await counts("tree.underfunded", 2);
  await pass(6 * HOUR);
  expect(await counts("tree.underfunded", 3)).toEqual([0, 0, 1]);
  await world.fund(1_000_000n, 1_000_000n);
  await world.until(async () => (await owner.get("warnings")).count === 0);
  await pass(6 * HOUR);
  expect(await counts("tree.underfunded", 3)).toEqual([0, 0, 1]);
});

test.each([
  ["mines it in another block", (spend) => [spend]],
  ["leaves it out", () => []],
])("an answered cold spend rings again when a reorg %s", async (_, firstBlock) => {
  const { chain, owner, theft, heard } = await coldWallet();
  const spend = theft(49_000n);
  chain.mine([spend]);
  const [first] = await heard("wallet.alert");
  await press(first.acknowledgeUrl);
  chain.reorg({ depth: 1, firstBlock: firstBlock(spend) });
  await heard("wallet.alert", 2);
  expect((await press(first.acknowledgeUrl)).status).toBe(409);
  expect((await owner.get("alerts/history?state=open")).count).toBe(1);
});

test("an answered cold spend rings again when it is replaced, and when it comes back", async () => {
  const { chain, theft, heard } = await coldWallet();
  const [spend, bump] = [theft(49_000n), theft(48_000n)];
  chain.broadcast(spend);
  await press((await heard("wallet.alert"))[0].acknowledgeUrl);
  chain.evict(spend);
  chain.broadcast(bump);
  await press((await heard("wallet.alert", 2))[1].acknowledgeUrl);
  chain.evict(bump);
  chain.mine([spend]);
  const rung = (await heard("wallet.alert", 3)).map(({ data }) => data.txHash);
  expect(rung).toEqual([spend.txid, bump.txid, spend.txid]);
});

test("an alert outlives its vault, follows its spend, and is erased with the vault's events", async () => {
  const world = await tower();
  const { chain, owner, counts, heard, pass } = world;
  const [vault, spared] = [chain.newVault(), chain.newVault()];
  const outpoints = [vault, spared].map(({ commitment }) => `${commitment.txid}:0`);
  const keys = { outpoints, triggerTxIds: [vault.trigger.txid] };
  const { id } = await owner.post("vaults", { network: "regtest", name: "Gone", ...keys });
  await world.settle();
  chain.broadcast(vault.trigger);
  const [{ acknowledgeUrl }] = await heard("vault.triggered");
  await owner.ok("DELETE", `vaults/${id}`);
  expect((await owner.call("GET", `vaults/${id}`)).status).toBe(404);
  expect(await owner.get("overview")).toMatchObject({ vaults: 0, openAlerts: 1 });

  chain.mine([vault.trigger, spared.trigger]);
  await pass(6 * HOUR);
  expect(await counts("vault.triggered", 2)).toEqual([0, 1]);
  expect(await pageAt(acknowledgeUrl)).toMatch(/Gone.*<form/s);
  const [alert] = (await owner.get("vault-alerts?status=open")).alerts;
  const { timeline } = await owner.post(`vault-alerts/${alert.id}/acknowledge`);
  expect(timeline.map(({ type }) => type.replace("vault.", ""))).toEqual([
    "triggered",
    "deleted",
    "confirmed",
    "acknowledged",
  ]);
  await pass(91 * DAY);
  expect(await counts("vault.triggered", 2)).toEqual([0, 1]);
  for (const table of ["watches", "key_index", "alerts", "alert_states"]) {
    const rows = world.tower.store.db.selectFrom(table).selectAll();
    await world.until(async () => (await rows.execute()).length === 0, HOUR);
  }
});

test("an alert and a danger outlive the disarming of their rescue", async () => {
  const { owner, vault, warning, heard, counts, pass } = await endangered();
  await owner.ok("DELETE", `rescues/${vault.id}`);
  await pass(6 * HOUR);
  expect(await counts("vault.triggered", 2)).toEqual([0, 1]);
  expect((await heard("rescue.endangered", 2))[1].summary.body).toContain("disarmed");
  const [alert] = (await owner.get("vault-alerts?status=open")).alerts;
  expect(alert.timeline.map(({ type }) => type)).toEqual(
    expect.arrayContaining(["vault.triggered", "rescue.endangered", "rescue.disarmed"]),
  );
  expect((await press(warning.acknowledgeUrl)).status).toBe(200);
  expect((await press((await heard("vault.triggered"))[0].acknowledgeUrl)).status).toBe(200);
  expect((await owner.get("vault-alerts?status=open")).count).toBe(0);
  expect((await owner.get("warnings")).count).toBe(0);
});

test("a cold spend's alert outlives its wallet, which can be added again", async () => {
  const world = await coldWallet();
  const { chain, owner, theft, heard, counts, pass } = world;
  chain.mine([theft(49_000n)]);
  const [first] = await heard("wallet.alert");
  await owner.ok("DELETE", `wallets/${COLD.address}`);
  expect((await owner.get("wallets")).count).toBe(0);
  expect((await owner.get("dashboard/stats")).walletCount).toBe(0);
  const tally = { watched: 0, openAlerts: 1, unfollowed: [] };
  expect((await owner.get("overview")).wallets).toMatchObject(tally);
  await pass(6 * HOUR);
  expect((await heard("wallet.alert", 2))[1].data).toEqual(first.data);
  expect(await pageAt(first.acknowledgeUrl)).toMatch(/Cold.*<form/s);

  await owner.post("wallets", { address: COLD.address });
  const { alerts } = await owner.get("alerts/history?state=open");
  expect(alerts).toMatchObject([{ id: first.data.walletAlertId, walletId: COLD.address }]);
  expect(await owner.post(`alerts/${alerts[0].id}/acknowledge`)).toMatchObject({ open: false });
  await pass(6 * HOUR);
  expect(await counts("wallet.alert", 2)).toEqual([0, 1]);
  world.clock.advance(91 * DAY);
  const wallets = world.tower.store.db.selectFrom("wallets").select("handle");
  await world.until(async () => (await wallets.execute()).length === 1, HOUR);
  expect(await wallets.execute()).toEqual([{ handle: COLD.address }]);
});
