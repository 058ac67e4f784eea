import { networks, Psbt, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { buildTransaction } from "../../../src/demo/transactions.ts";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { claim, withKey } from "../../../testkit/api.ts";
import {
  BACKUP,
  COSIGNING,
  guardBitcoin,
  guardedTower,
  KEYS,
  OTHER,
  PAYEE,
  scriptOf,
  signPsbt,
  to,
  USER,
} from "../../../testkit/guarded.ts";
import { startTower } from "../../../testkit/tower.ts";

const network = networks.regtest;
const refusal = (status, error) => ({ status, body: { error: expect.stringMatching(error) } });

test("the co-signer is off by default, and signs on mainnet only by its own flag", async () => {
  const world = await startTower({
    settled: false,
    sources: ({ esplora }) => [`bitcoin=esplora:${esplora.url}`],
  });
  const owner = await claim(world);
  const make = () =>
    owner.call("POST", "guarded-wallets", { name: "Real", network: "bitcoin", ...KEYS });
  expect(await make()).toMatchObject(refusal(404, /no such route/));
  expect((await owner.get("overview")).cosigner).toBeNull();
  await world.stop();
  await world.start(COSIGNING);
  expect(await make()).toMatchObject(refusal(403, /unaudited.*--cosigner-mainnet/));
  await world.stop();
  await world.start({ cosigner: { mainnet: true } });
  expect(await make()).toMatchObject(refusal(400, /^userKey: it is for a test network/));
});

test("wallets are named, grouped, found and totalled; Belfry's key is sealed; they stay watched", async () => {
  const world = await guardedTower([70_000n]);
  const { owner, wallet } = world;
  const payroll = await guardBitcoin(world, "Payroll", { group: "Ops" });
  await world.fund([30_000n], payroll, "p2tr");
  const make = (changes) =>
    owner.call("POST", "guarded-wallets", { name: "New", network: "regtest", ...KEYS, ...changes });
  expect(await make({ backupKey: USER.xpub })).toMatchObject(refusal(400, /must differ/));
  expect(await make({ network: "signet" })).toMatchObject(refusal(400, /signet is off/));
  expect(await owner.call("PATCH", wallet.path, { name: "payroll" })).toMatchObject(
    refusal(409, /^name/),
  );
  await owner.ok("PATCH", wallet.path, { name: "Reserve", group: "Vaulted" });

  expect(await owner.get("guarded-wallets")).toMatchObject({
    count: 2,
    totals: [
      {
        asset: { id: "regtest", decimals: 8 },
        total: "100000",
        available: "100000",
        pending: "0",
        frozen: "0",
      },
    ],
  });
  expect(await owner.get("guarded-wallets?name=reserve")).toMatchObject({
    wallets: [{ id: wallet.id }],
  });
  expect(await owner.get("guarded-wallets?group=Ops")).toMatchObject({
    wallets: [{ id: payroll.id }],
    totals: [{ total: "30000" }],
  });
  expect((await owner.get(`${payroll.path}/addresses`)).addresses).toMatchObject([
    { type: "p2tr", chain: 30, index: 0 },
  ]);

  const stored = await world.tower.store.db.selectFrom("guard_keys").select("sealed").execute();
  expect(stored.map(({ sealed }) => Buffer.from(sealed).includes("tprv"))).toEqual([false, false]);
  const books = `wallets/${wallet.view.walletId}`;
  expect(await owner.get(books)).toMatchObject({ label: "Reserve", cold: true, guarded: true });
  expect((await owner.call("DELETE", books)).status).toBe(409);
  expect((await owner.call("PATCH", books, { cold: false })).status).toBe(409);
});

test("a payment is quoted, built, co-signed, sent and followed through a reorg; only a stranger's spend rings", async () => {
  const world = await guardedTower([1_000_000n, 400_000n]);
  const { owner, sam, wallet, chain, heard } = world;
  const quote = await sam.post(`${wallet.path}/fee-quote`, to(300_000));
  expect(quote.fee).toMatchObject({ amount: "380", vsize: 190 });
  const spend = await wallet.build(to(300_000));
  expect(spend.summary).toEqual([
    `Pay 0.003 BTC to ${PAYEE.address}.`,
    "Pay a fee of 0.0000038 BTC, about 2.0 sat/vB.",
  ]);
  expect(await wallet.balance()).toMatchObject({ available: "1000000", pending: "400000" });
  expect(await sam.call("POST", `${wallet.path}/spends`, to(1_100_000))).toMatchObject(
    refusal(409, /1,000,000 sats available.*400,000 sats are/),
  );

  expect((await wallet.submit(spend)).status).toBe(200);
  const { txHash } = await wallet.reaches(spend, "broadcast");
  const sent = chain.mempool.get(txHash);
  chain.mine();
  await wallet.reaches(spend, "confirmed");
  chain.reorg({ depth: 1 });
  await world.until(() => chain.mempool.has(txHash), 5000);
  expect(await owner.get(`spends/${spend.id}`)).toMatchObject({ state: "broadcast", height: null });
  chain.mine();
  await wallet.reaches(spend, "confirmed");
  expect(await wallet.balance()).toMatchObject({ total: "1099620", available: "1099620" });
  expect((await owner.get("alerts/history")).count).toBe(0);
  const steps = (await owner.get("audit-log")).entries
    .map(({ action }) => action)
    .filter((action) => action.startsWith("spend."));
  expect(steps.reverse().join(" ").replaceAll("spend.", "")).toBe(
    "built submitted signed broadcast confirmed reorged confirmed",
  );

  chain.broadcast(chain.spend(outpoint(sent.txid, 0)));
  const alert = await world.until(() => heard("wallet.alert")[0]);
  expect(alert).toMatchObject({
    summary: { title: "Wallet “Treasury” is being spent without Belfry" },
    data: { severity: "critical" },
  });
  expect(await (await fetch(alert.freezeUrl)).text()).toContain("Freeze the co-signer?");
  expect((await owner.get(wallet.path)).state).toBe("ready");
  await fetch(alert.freezeUrl, { method: "POST" });
  expect(await owner.get(wallet.path)).toMatchObject({
    state: "frozen",
    balances: [{ available: "0", frozen: "1000000" }],
  });
  expect(
    (await fetch(alert.freezeUrl.replace(/freeze\/\d+/, "freeze/2"), { method: "POST" })).status,
  ).toBe(404);
});

test("nothing that a PSBT claims is believed", async () => {
  const world = await guardedTower([1_000_000n]);
  const { owner, sam, wallet } = world;
  await owner.post("rules", { type: "amount", limit: "200000", action: "deny" });
  const honest = await wallet.build(to(100_000));
  const sign = (psbt) => sam.call("POST", `spends/${honest.id}/sign`, { psbt });
  expect(await sign(honest.psbt)).toMatchObject(refusal(400, /input 0 has no signature/));
  expect(await sign("nonsense!")).toMatchObject(refusal(400, /^psbt: it is not a PSBT/));
  for (const type of [Transaction.SIGHASH_NONE, Transaction.SIGHASH_SINGLE, 0x81]) {
    expect(await sign(signPsbt(honest.psbt, USER, type))).toMatchObject(
      refusal(400, /SIGHASH_ALL/),
    );
  }

  const original = Psbt.fromBase64(honest.psbt, { network });
  const { nonWitnessUtxo: _, ...input } = { ...original.txInputs[0], ...original.data.inputs[0] };
  const forge = (outputs, changes = {}, lockTime = 0) =>
    new Psbt({ network })
      .setLocktime(lockTime)
      .addInput({ ...input, ...changes })
      .addOutputs(outputs)
      .toBase64();
  const paid = { address: PAYEE.address, value: 100_000n };
  const disguised = forge([
    paid,
    { ...original.data.outputs[1], address: OTHER.address, value: 899_000n },
  ]);
  expect(await sign(signPsbt(disguised))).toMatchObject(
    refusal(400, /not the transaction of spend/),
  );
  expect(await sam.call("POST", `${wallet.path}/spends`, { psbt: disguised })).toMatchObject(
    refusal(409, /set aside for spend/),
  );
  await sam.post(`spends/${honest.id}/cancel`);

  const stolen = await wallet.pay({ psbt: disguised });
  expect(stolen).toMatchObject({
    state: "denied",
    payments: [{ amount: "100000" }, { to: OTHER.address, amount: "899000" }],
  });
  // It says that the coin is small, so that the fee looks small.
  const burnt = await wallet.pay({
    psbt: forge([paid], { witnessUtxo: { ...input.witnessUtxo, value: 101_000n } }),
  });
  expect(burnt).toMatchObject({ state: "denied", fee: { amount: "900000" } });
  expect(burnt.reasons.map(({ rule }) => rule)).toEqual([
    "Deny a fee above 500,000 sats or 500 sat/vB.",
    "Deny a spend of more than 0.002 BTC.",
  ]);
  const build = (psbt) => sam.call("POST", `${wallet.path}/spends`, { psbt });
  expect(await build(forge([paid], { index: 7 }))).toMatchObject(
    refusal(409, /not an unspent coin of this wallet/),
  );
  expect(await build(forge([paid], {}, 5000))).toMatchObject(refusal(400, /timelock/));
  expect(await build(forge([paid], {}, world.chain.height + 1))).toMatchObject(
    refusal(400, /timelock/),
  );
  expect(await build(forge([paid], { sequence: 144 }))).toMatchObject(refusal(400, /timelock/));
  expect(world.chain.mempool.size).toBe(0);

  const byBackup = await wallet.build(to(100_000));
  expect(
    await sam.post(`spends/${byBackup.id}/sign`, { psbt: signPsbt(byBackup.psbt, BACKUP) }),
  ).toMatchObject({ reasons: [], signedAt: expect.any(Number) });
});

test("a large PSBT is signed like a small one, and one that no transaction needs is refused", async () => {
  const { chain, sam, wallet, fund, until } = await guardedTower([]);
  await fund(Array(30).fill(20_000n), wallet, "p2tr");
  const batch = [{ script: scriptOf(await wallet.address()), sats: 500_000n }];
  while (batch.length < 1500) batch.push({ script: scriptOf(OTHER.address), sats: 1000n });
  const parent = buildTransaction([Buffer.alloc(36, 7)], batch);
  chain.mine([parent]);
  await until(async () => (await wallet.balance()).available === "1100000");

  const spend = await wallet.build(to(1_000_000));
  const { inputs } = Psbt.fromBase64(spend.psbt).data;
  const parents = inputs.map(({ nonWitnessUtxo }) =>
    Transaction.fromBuffer(nonWitnessUtxo).getId(),
  );
  expect(parents).toContain(parent.txid);
  const sign = (bytes) =>
    sam.call("POST", `spends/${spend.id}/sign`, { psbt: bytes.toString("base64") });
  const fields = Buffer.alloc(2 ** 23, Buffer.of(2, 0xf0, 7, 0));
  const whole = Buffer.from(spend.psbt, "base64");
  expect(await sign(Buffer.concat([whole, fields]))).toMatchObject(refusal(400, /too large/));
  expect(await sign(whole.subarray(0, 20_000))).toMatchObject(refusal(400, /damaged PSBT/));
  expect((await wallet.submit(spend)).status).toBe(200);
  await wallet.reaches(spend, "broadcast");
});

test("a spend is sped up, cancelled, bumped by a child, consolidated, and lapses unsigned", async () => {
  const world = await guardedTower([500_000n, 20_000n, 30_000n, 40_000n]);
  const { owner, sam, wallet, chain } = world;
  const send = async (path, body) =>
    wallet.reaches((await wallet.submit(await sam.post(path, body))).body, "broadcast");

  const slow = await wallet.reaches(await wallet.pay(to(200_000)), "broadcast");
  const fast = await send(`spends/${slow.id}/speed-up`, { feeRate: 20 });
  expect(fast).toMatchObject({
    replacesId: slow.id,
    payments: slow.payments,
    fee: { amount: "3800" },
  });
  expect([...chain.mempool.keys()]).toEqual([fast.txHash]);
  expect(await sam.call("POST", `spends/${slow.id}/cancel`, {})).toMatchObject(
    refusal(409, /replacing this one already/),
  );
  const undone = await send(`spends/${fast.id}/cancel`, {});
  expect(undone.payments).toEqual([]);
  chain.mine();
  await wallet.reaches(undone, "confirmed");
  for (const { id } of [slow, fast])
    expect(await owner.get(`spends/${id}`)).toMatchObject({
      state: "replaced",
      error: `Spend ${undone.id} confirmed in its place.`,
    });

  const parent = await wallet.reaches(await wallet.pay(to(200_000)), "broadcast");
  await world.until(async () => (await wallet.balance()).pending === "0");
  const child = await send(`${wallet.path}/cpfp`, { txid: parent.txHash, feeRate: 10 });
  const together =
    (Number(parent.fee.amount) + Number(child.fee.amount)) / (parent.fee.vsize + child.fee.vsize);
  expect(together).toBeCloseTo(10, 0);
  expect(await sam.call("POST", `spends/${parent.id}/speed-up`, {})).toMatchObject(
    refusal(409, /uses this one's change/),
  );
  const merged = await send(`${wallet.path}/consolidate`, { below: "35000", feeRate: 1 });
  expect(chain.mempool.get(merged.txHash).spends).toHaveLength(2);
  chain.mine();
  await wallet.reaches(merged, "confirmed");

  const forgotten = await wallet.build(to("all"));
  expect((await wallet.balance()).available).toBe("0");
  world.clock.advance(HOUR);
  await wallet.reaches(forgotten, "expired");
  expect(await wallet.submit(forgotten)).toMatchObject(refusal(409, /not signed in time/));
  expect(await wallet.balance()).toMatchObject({ pending: "0" });
  expect((await owner.get("alerts/history")).count).toBe(0);
});

test("a payer who takes a payment back ties no coin up, and moves no address out of a recovery's reach", async () => {
  const world = await guardedTower();
  const { sam, wallet, chain, heard } = world;
  const addresses = [];
  for (let n = 0; n < 100; n++) addresses.push(await wallet.address());
  const next = () => sam.call("POST", `${wallet.path}/addresses`, {});
  const bait = chain.pay(scriptOf(addresses.at(-1)), 1000n);
  chain.broadcast(bait);
  await world.until(async () => (await wallet.balance()).pending === "1000");
  expect(await next()).toMatchObject(refusal(409, /a recovery would look no further/));
  const child = await sam.post(`${wallet.path}/cpfp`, { txid: bait.txid, feeRate: 20 });
  await wallet.submit(child);
  await wallet.reaches(child, "broadcast");
  chain.mine([chain.spend(bait.spends[0])]);
  expect((await world.until(() => heard("spend.stuck")[0], 10_000)).summary.body).toContain(
    "is gone",
  );
  const warnings = async (client = world.owner) =>
    (await client.get("warnings")).warnings.map(({ type }) => type);
  expect(await warnings()).toEqual(["spend.stuck"]);
  const { apiKey } = await world.owner.post("keys", { name: "Vaults", scopes: ["vaults:read"] });
  expect(await warnings(withKey(world, apiKey))).toEqual([]);

  const cancellation = await sam.post(`spends/${child.id}/cancel`, {});
  await wallet.submit(cancellation);
  await wallet.reaches(cancellation, "broadcast");
  chain.mine();
  await wallet.reaches(child, "replaced");
  expect(await warnings()).toEqual([]);
  expect((await wallet.balance()).available).toBe(
    String(1_000_000 - Number(cancellation.fee.amount)),
  );
});

test("concurrent spends take different coins, cannot pass a limit together, and a retry pays once", async () => {
  const world = await guardedTower(Array(12).fill(100_000n));
  const { owner, sam, wallet, chain } = world;
  // Three payments come to exactly this without their fees.
  await owner.post("rules", { type: "velocity", limit: "150000", windowMs: HOUR, action: "deny" });
  const keyed = sam.with({ "x-idempotency-key": "invoice 7" });
  const twins = await Promise.all(Array.from({ length: 6 }, () => wallet.build(to(50_000), keyed)));
  expect(new Set(twins.map(({ id }) => id)).size).toBe(1);
  const reordered = { feeRate: 2, recipients: [{ amount: "50000", address: PAYEE.address }] };
  expect((await wallet.build(reordered, keyed)).id).toBe(twins[0].id);
  expect(await keyed.call("POST", `${wallet.path}/spends`, to(50_001))).toMatchObject({
    status: 409,
    body: { code: "IDEMPOTENCY_CONFLICT" },
  });

  const others = await Promise.all(Array.from({ length: 7 }, () => wallet.build(to(50_000))));
  expect((await wallet.balance()).pending).toBe("800000");
  await Promise.all([...twins, ...others].map((spend) => wallet.submit(spend)));
  expect((await owner.get("spends?state=denied")).count).toBe(6);
  await world.until(() => chain.mempool.size === 2);
  expect((await wallet.build(to(50_000), keyed)).id).toBe(twins[0].id);
  expect((await owner.get("spends")).count).toBe(8);

  world.clock.advance(HOUR);
  expect((await wallet.pay(to(50_000))).signedAt).not.toBeNull();
});

test("a replacement counts against a limit once, and a spend that a stranger replaced still counts", async () => {
  const world = await guardedTower([300_000n, 300_000n]);
  const { owner, sam, wallet, chain } = world;
  await owner.post("rules", {
    type: "velocity",
    limit: "110000",
    windowMs: 24 * HOUR,
    action: "deny",
  });
  const first = await wallet.reaches(await wallet.pay(to(100_000)), "broadcast");
  const second = (
    await wallet.submit(await sam.post(`spends/${first.id}/speed-up`, { feeRate: 10 }))
  ).body;
  const { txHash } = await wallet.reaches(second, "broadcast");
  chain.mine([chain.spend(chain.mempool.get(txHash).spends[0])]);
  await wallet.reaches(second, "replaced");
  expect(await wallet.pay(to(10_000))).toMatchObject({
    state: "denied",
    error: expect.stringContaining("0.001019 BTC has been signed"),
  });
});
