import { expect, test, vi } from "vitest";
import { DAY, HOUR } from "../../../src/lib/clock.ts";
import { invite, signUp } from "../../../testkit/api.ts";
import { AS_TBTC } from "../../../testkit/bitgo.ts";
import { asTbtc } from "../../../testkit/bitgo-wallets.ts";
import {
  BACKUP,
  guardBitcoin,
  guardedTower,
  OTHER,
  PAYEE,
  signPsbt,
  USER,
} from "../../../testkit/guarded.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { Hook } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const payee = asTbtc(PAYEE.address);
const paying = (amount, more = {}) => ({ recipients: [{ address: payee, amount }], ...more });

/** Signs as the SDK does, with the key of the wallet's xpub. */
function signed(txHex) {
  const psbt = signPsbt(Buffer.from(txHex, "hex").toString("base64"), {
    master: USER.account,
  });
  return Buffer.from(psbt, "base64").toString("hex");
}

async function bitgoTower(coins, options = {}) {
  const world = await guardedTower(coins, { ...AS_TBTC, ...options });
  const [{ id }] = (await world.sam.get("v2/tbtc/wallet")).wallets;
  const path = `v2/tbtc/wallet/${id}`;
  const halfSign = async (order) => signed((await world.sam.post(`${path}/tx/build`, order)).txHex);
  const send = (txHex, more = {}) => world.sam.call("POST", `${path}/tx/send`, { txHex, ...more });
  const cosigned = async () =>
    (await world.owner.get("spends")).spends.filter(({ signedAt }) => signedAt);
  return Object.assign(world, { path, halfSign, send, cosigned });
}

test("a sequence id pays once, however the requests overlap or fail", async () => {
  const world = await bitgoTower(Array(6).fill(100_000n));
  const { sam, path, halfSign, send, cosigned } = world;
  const sequenceId = "invoice";

  const unsigned = (await sam.post(`${path}/tx/build`, paying(5000))).txHex;
  expect((await send(unsigned, { sequenceId })).body).toMatchObject({ name: "BadSignature" });
  expect((await world.wallet.balance()).available).toBe("600000");
  expect((await sam.call("GET", `${path}/transfer/sequenceId/${sequenceId}`)).status).toBe(404);

  const rivals = [];
  for (let n = 0; n < 3; n++) rivals.push(await halfSign(paying(5000, { sequenceId })));
  expect(new Set(rivals).size).toBe(3);
  const replies = await Promise.all(
    [...rivals, ...rivals].map((txHex) => send(txHex, { sequenceId })),
  );
  const [{ txHash }, ...others] = await cosigned();
  expect(others).toEqual([]);
  const paid = replies.filter(({ status }) => status === 200);
  expect(new Set(paid.map(({ body }) => body.txid))).toEqual(new Set([txHash]));
  expect(replies.filter(({ status }) => status !== 200 && status !== 400)).toEqual([]);
  expect((await world.owner.get("spends?state=unsigned")).spends).toEqual([]);

  await world.stop();
  await world.start();
  const retry = await halfSign(paying(5000, { sequenceId }));
  expect((await send(retry, { sequenceId })).body.txid).toBe(txHash);
  // The same transaction is no second payment, so it must not be reported as one.
  expect((await send(retry, { sequenceId: "another" })).body.name).toBe("DuplicateTransaction");
  expect(await cosigned()).toHaveLength(1);
});

test("a sequence id says what became of its own payment, and of no other", async () => {
  const world = await bitgoTower([1_000_000n]);
  const { owner, ann, sam, wallet, chain, path, halfSign, send } = world;
  const pay = async (sequenceId) =>
    send(await halfSign(paying(5000, { sequenceId, feeRate: 2000 })), { sequenceId });
  const lookUp = (sequenceId) => sam.call("GET", `${path}/transfer/sequenceId/${sequenceId}`);
  const lastSent = async () => wallet.reaches((await sam.get("spends")).spends[0], "broadcast");
  async function replace({ id }, how, feeRate) {
    await wallet.submit(await sam.post(`spends/${id}/${how}`, { feeRate }));
    return lastSent();
  }
  async function confirm(spend) {
    chain.mine();
    await wallet.reaches(spend, "confirmed");
  }

  // The first version reaches no mempool, so no source can say what replaced it.
  const losing = vi.spyOn(chain, "broadcast").mockImplementation(() => {});
  await pay("lost");
  const lost = await lastSent();
  losing.mockRestore();
  const fast = await replace(lost, "speed-up", 10);
  await confirm(fast);
  expect((await lookUp("lost")).body).toMatchObject({ txid: fast.txHash, state: "confirmed" });

  const hook = await started(new Hook());
  const webhook = { type: "transfer", url: hook.target, listenToFailureStates: true };
  await owner.post(`${path}/webhooks`, webhook);
  await pay("undone");
  const undone = await lastSent();
  await world.until(() => hook.bodies.length === 1);
  // Belfry sends a dropped payment again, so it has not failed.
  chain.evict(chain.mempool.get(undone.txHash));
  await world.until(() => hook.bodies.length === 2, 5000);
  expect(hook.bodies[1]).toMatchObject({ hash: undone.txHash, state: "signed" });

  const undoing = await replace(await replace(undone, "cancel", 10), "speed-up", 20);
  await confirm(undoing);
  expect((await lookUp("undone")).body).toMatchObject({ txid: undone.txHash, state: "removed" });
  expect(await sam.get(`${path}/transfer/${undoing.txHash}`)).not.toHaveProperty("sequenceId");
  expect(await pay("undone")).toMatchObject({
    status: 400,
    body: { name: "DuplicateSequenceId", error: expect.stringContaining("was cancelled") },
  });

  // The wallet has one coin, so these two payments are the same transaction.
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  const txids = [];
  for (const decision of ["reject", "approve"]) {
    txids.push((await pay(decision)).body.transfer.txid);
    const [{ id }] = (await ann.get("approvals?state=pending")).approvals;
    await ann.post(`approvals/${id}/${decision}`);
  }
  expect(txids).toEqual(Array(2).fill((await lastSent()).txHash));
  expect([(await lookUp("reject")).status, (await lookUp("approve")).status]).toEqual([404, 200]);
});

test("rules, approvals and a freeze hold for what is sent here", async () => {
  const world = await bitgoTower([1_000_000n, 1_000_000n]);
  const { owner, ann, sam, path, halfSign, send, cosigned } = world;
  await owner.post("rules", { type: "amount", limit: "500000", action: "deny" });
  await owner.post("rules", { type: "amount", limit: "100000", action: "approve", approvals: 1 });

  expect(await send(await halfSign(paying(600_000)), { sequenceId: "a" })).toMatchObject({
    status: 403,
    body: { name: "Denied" },
  });
  // Change that goes to a stranger is a payment.
  const leak = await halfSign(paying(1000, { changeAddress: asTbtc(OTHER.address) }));
  expect((await send(leak)).body.name).toBe("Denied");

  const txHex = await halfSign(paying(200_000, { sequenceId: "a" }));
  const waiting = await send(txHex, { sequenceId: "a", comment: "Bonus" });
  expect(waiting).toMatchObject({ status: 202, body: { pendingApproval: { state: "pending" } } });
  const { transfer, pendingApproval } = waiting.body;
  expect((await send(txHex, { sequenceId: "a" })).body.pendingApproval.id).toBe(pendingApproval.id);
  const listed = async (query) => (await sam.get(`${path}/transfer?${query}`)).transfers;
  expect(await listed("type=send")).toEqual([]);
  expect(await listed("state=pendingApproval")).toMatchObject([
    { id: transfer.id, comment: "Bonus", pendingApproval: pendingApproval.id, baseValue: -200_000 },
  ]);
  expect(await listed("state=failed")).toHaveLength(2);
  const [{ id }] = (await ann.get("approvals?state=pending")).approvals;
  await ann.post(`approvals/${id}/reject`);
  expect((await send(txHex, { sequenceId: "a" })).body.error).toMatch(/is rejected/);
  expect((await sam.get(`${path}/transfer/${transfer.id}`)).state).toBe("rejected");

  const early = await halfSign(paying(1000));
  await owner.post("cosigner/freeze");
  expect(await send(early)).toMatchObject({ status: 403, body: { name: "Frozen" } });
  await world.pass(DAY);
  expect(await sam.get(path)).toMatchObject({
    spendableBalance: 0,
    freeze: { time: expect.any(String) },
  });
  expect(await cosigned()).toEqual([]);
});

test("a build keeps to the coins and the fee that it is given, or says why not", async () => {
  const world = await bitgoTower([10_000n, 50_000n, 200_000n]);
  const { sam, path, send } = world;
  const attempt = async (order, route = "tx/build") =>
    (await sam.call("POST", `${path}/${route}`, order)).body;
  const valuesIn = async (query) =>
    (await sam.get(`${path}/unspents?${query}`)).unspents
      .map(({ value }) => value)
      .sort((a, b) => a - b);
  expect(await valuesIn("minValue=20000&maxValue=100000")).toEqual([50_000]);
  expect(await valuesIn("minConfirms=2")).toEqual([]);
  const { unspents, nextBatchPrevId } = await sam.get(`${path}/unspents?limit=2`);
  expect([unspents.length, (await valuesIn(`prevId=${nextBatchPrevId}`)).length]).toEqual([2, 1]);

  expect((await attempt(paying(55_000, { maxValue: 100_000 }))).txInfo.nSegwitInputs).toBe(2);
  expect((await attempt(paying(70_000, { maxValue: 100_000 }))).error).toMatch(
    /leaves out 200,000 sats/,
  );
  const rateOf = async (fees) => (await attempt(paying(1000, fees))).feeInfo.feeRate;
  expect(await rateOf({ feeRate: "4000", feeMultiplier: 1.5 })).toBe(6000);
  expect(await rateOf({ feeRate: 9000, maxFeeRate: 3000 })).toBe(3000);
  expect(await rateOf({ feeRate: 10, maxFeeRate: null, sequenceId: null })).toBe(1000);

  const reservation = { expireTime: new Date(world.clock.now() + HOUR).toISOString() };
  const { txHex } = await attempt(paying(150_000, { reservation }));
  expect((await attempt(paying(150_000))).name).toBe("InsufficientBalance");
  expect(await sam.get(path)).toMatchObject({ balance: 260_000, spendableBalance: 60_000 });
  await world.pass(HOUR);
  expect((await attempt(paying(150_000, { reservation }))).error).toMatch(/must be in the future/);
  await attempt(
    paying(150_000, { reservation: { expireTime: new Date(world.clock.now() + HOUR) } }),
  );
  expect((await attempt({ address: payee }, "sweepWallet")).error).toMatch(/allowPartialSweep/);
  const partial = await attempt({ address: payee, allowPartialSweep: true }, "sweepWallet");
  expect(partial.txInfo).toMatchObject({ nSegwitInputs: 2, nOutputs: 1 });
  // The transaction that the coin was reserved for may spend it.
  expect((await send(signed(txHex))).status).toBe(200);

  for (const [order, words, route] of [
    [
      { recipients: [{ address: PAYEE.address, amount: 1000 }] },
      /recipients\[0\].address: .* of tbtc/,
    ],
    [{ recipients: [{ script: "6a", amount: 0 }] }, /only to addresses/],
    [paying(-1), /recipients\[0\].amount/],
    [paying(1000, { changeAddressType: "p2trMusig2" }), /changeAddressType/],
    [paying(1000, { validFromBlock: 900 }), /validFromBlock/],
    [{ rbfTxIds: [unspents[0].id.slice(0, 64)], feeMultiplier: 2 }, /did not send it/],
    [{ walletPassphrase: "secret" }, /not BitGo Express/, "consolidateUnspents"],
    [{ targetAddress: payee }, /not one of this wallet's/, "consolidateUnspents"],
    [{ numUnspentsToMake: 300 }, /too little to make 300 coins/, "fanoutUnspents"],
    [{ txHex: "00" }, /psbt/, "tx/send"],
  ])
    expect((await attempt(order, route)).error).toMatch(words);
  for (const [route, status, name] of [
    ["v2/eth/wallet", 501, "NotImplemented"],
    ["v2/btc/wallet", 400, "UnsupportedCoin"],
    ["v2/tbtc/wallet/1", 400, "InvalidWalletId"],
    [`v2/tbtc/wallet/${"0".repeat(32)}`, 404, "NotFound"],
    [`${path}/transfer/${"0".repeat(64)}`, 404, "NotFound"],
  ])
    expect(await sam.call("GET", route), route).toMatchObject({ status, body: { name } });

  await guardBitcoin(world, "Standard", { layout: "standard" });
  const [{ id }] = (await sam.get("v2/tbtc/wallet?searchLabel=standard")).wallets;
  const refused = await sam.call("POST", `v2/tbtc/wallet/${id}/tx/build`, paying(1000));
  expect(refused.body.error).toMatch(/standard layout/);
});

test("a payment waits for the last one's change, but a real shortage is refused at once", async () => {
  const { sam, path, halfSign, send, clock } = await bitgoTower([100_000n]);
  await send(await halfSign(paying(5000)));
  await clock.during(halfSign(paying(6000)), 20);
  // The clock stands still from here on, so a wait would never end.
  const refusal = await sam.call("POST", `${path}/tx/build`, paying(200_000));
  expect(refusal.body.name).toBe("InsufficientBalance");
});

test("ciphertext that has the shape of a private key is taken, and a real key is not", async () => {
  const { owner } = await bitgoTower([]);
  const upload = async (encryptedPrv) =>
    (await owner.call("POST", "v2/tbtc/key", { pub: USER.xpub, encryptedPrv })).status;
  const sealed = (piece) => JSON.stringify({ cipher: "aes", ct: `Zm9v+${piece}/YmFy` });
  const wif = "KwDiBf89QgGbjEhKnhXJuH7LrciVrZi3qYjgd9M7rFU73sVHnoWn";
  const lookalike = `${wif.slice(0, -1)}m`;
  const xprv = USER.master.privateExtendedKey;

  expect(await upload(sealed(lookalike))).toBe(200);
  for (const clear of [sealed(wif), sealed(xprv), wif, lookalike])
    expect(await upload(clear)).toBe(400);
});

test("a user's key is stored only under the flag, with a warning, and a backup key never", async () => {
  const world = await bitgoTower([]);
  const { owner, sam } = world;
  const upload = (who, more = {}) =>
    owner.post("v2/tbtc/key", { pub: who.xpub, encryptedPrv: "{cipher}", ...more });
  const stored = async () =>
    (await world.tower.store.db.selectFrom("bitgo_keys").selectAll().execute()).filter(
      (key) => key.private_sealed,
    );
  const warnings = async () =>
    (await owner.get("protection")).checks.filter(({ reason }) => /stores your key/.test(reason));
  await upload(USER);
  expect([await stored(), await warnings()]).toEqual([[], []]);

  await world.stop();
  await world.start({ bitgo: { ...AS_TBTC.bitgo, keepUserKeys: true } });
  const backup = await upload(PAYEE, { source: "backup" });
  // It is the backup key of the wallet that the tower has already.
  await upload(BACKUP);
  expect(await stored()).toEqual([]);
  const [user, other] = [await upload(USER), await upload(OTHER)];
  const bitgo = await owner.post("v2/tbtc/key", { source: "bitgo" });
  const add = async (keys, label = "New") =>
    (
      await owner.call("POST", "v2/tbtc/wallet/add", {
        label,
        m: 2,
        n: 3,
        keys: keys.map(({ id }) => id),
      })
    ).body;
  expect((await add([user, other, bitgo])).error).toMatch(/must store no backup key/);
  expect((await add([bitgo, backup, user])).error).toMatch(/only the third/);
  expect(
    (await add([await upload({ xpub: bitgo.pub }, { encryptedPrv: undefined }), backup, bitgo]))
      .error,
  ).toMatch(/Belfry could spend alone/);
  expect((await add([user, backup, bitgo])).keys).toEqual([user.id, backup.id, bitgo.id]);
  expect((await add([user, backup, bitgo], "Again")).error).toMatch(/belongs to a wallet already/);
  const xprv = USER.master.privateExtendedKey;
  for (const body of [{ pub: xprv }, { pub: USER.xpub, encryptedPrv: xprv }, { pub: "xpub1" }]) {
    const reply = await owner.call("POST", "v2/tbtc/key", body);
    expect([reply.status, reply.body.error.includes(xprv)]).toEqual([400, false]);
  }

  // The older wallet has the same key, so the tower has two of its keys as well.
  expect((await warnings()).map(({ subject }) => subject).sort()).toEqual([
    "Wallet “New”",
    "Wallet “Treasury”",
  ]);
  await world.stop();
  await world.start({ cosigner: undefined, bitgo: undefined });
  expect((await warnings()).map(({ remedy }) => /with --cosigner/.test(remedy))).toEqual([
    true,
    true,
  ]);
  await world.stop();
  await world.start(AS_TBTC);

  const viewer = await invite(owner, await signUp(world, "vic"), "viewer");
  const path = `v2/tbtc/key/${user.id}`;
  expect((await sam.get(path)).encryptedPrv).toBe("{cipher}");
  expect(JSON.stringify([await viewer.get(path), await viewer.get("v2/tbtc/key")])).not.toContain(
    "cipher",
  );
  const [, erasing] = /DELETE \/api\/(\S+)\./.exec((await warnings())[0].remedy);
  expect((await owner.ok("DELETE", erasing)).encryptedPrv).toBe("{cipher}");
  expect([(await sam.get(path)).encryptedPrv, await warnings()]).toEqual([undefined, []]);
});

test("a mapping of coins that cannot be meant stops the tower with its reason", async () => {
  const { flags } = await programStage();
  for (const [more, words] of [
    [["--bitgo-keep-user-keys"], /does nothing without --cosigner/],
    [["--cosigner", "--bitgo-coin", "tbtc=bitcoin"], /must not spend real coins/],
    [["--cosigner", "--bitgo-coin", "teth=regtest"], /the coins are btc, tbtc/],
    [["--cosigner", "--bitgo-coin", "tbtc=regtest,tbtc4=regtest"], /regtest is named twice/],
  ])
    expect((await runToEnd([...flags, ...more])).stderr).toMatch(words);
});
