import { expect } from "vitest";
import { DAY } from "../../../src/lib/clock.ts";
import { ALICE, account, BOB, CAROL, ETH, testWithAnvil as test } from "../../../testkit/anvil.ts";
import {
  BACKUP,
  guardedSafe,
  OWNERS,
  paying,
  safeCall,
  THIRD,
  towerWithSafe,
  USER,
} from "../../../testkit/safe.ts";

const [PAYEE, SPENDER] = [account("e5"), account("f6")];
const refusal = (status, error) => ({ status, body: { error: expect.stringMatching(error) } });

test("a Safe is deployed and spent from under limits for each asset, in order, and rings for nothing of ours", async () => {
  const world = await guardedSafe();
  const { anvil, owner, ann, sam, wallet, address } = world;
  const { keys } = await owner.get(wallet.path);
  expect((await anvil.read(address, "getOwners")).map((one) => one.toLowerCase())).toEqual([
    USER.address,
    BACKUP.address,
    keys.belfry,
  ]);
  expect(await anvil.read(address, "getThreshold")).toBe(2n);
  const token = await anvil.token(ALICE);
  await token.call(ALICE, "transfer", address, 1000n * ETH);
  await wallet.holds(1000n * ETH, 1);
  const asset = `local:${token.address}`;
  expect((await owner.get("assets")).assets).toMatchObject([
    { id: "local", symbol: "ETH", decimals: 18, tokenAddress: null },
    { id: asset, symbol: "TST", decimals: 18, tokenAddress: token.address },
  ]);
  await owner.post("rules", { type: "amount", asset: "local", limit: String(ETH), action: "deny" });
  await owner.post("rules", {
    type: "velocity",
    asset,
    limit: String(100n * ETH),
    windowMs: DAY,
    action: "approve",
    approvals: 1,
  });
  expect(
    await owner.call("POST", "rules", {
      type: "amount",
      asset: `local:${BOB}`,
      limit: "1",
      action: "deny",
    }),
  ).toMatchObject(refusal(400, /^asset/));

  expect((await wallet.pay(paying(PAYEE, 2n * ETH))).state).toBe("denied");
  const queue = [
    await wallet.pay(paying(PAYEE, ETH)),
    await wallet.pay(paying(PAYEE, 60n * ETH, token)),
  ];
  const large = await wallet.pay(paying(PAYEE, 50n * ETH, token));
  expect(large).toMatchObject({
    state: "waiting",
    summary: [`Pay 50 TST (token ${token.address}) to ${PAYEE}.`],
  });
  expect(await wallet.balance(1)).toMatchObject({
    total: String(1000n * ETH),
    pending: String(110n * ETH),
    available: String(890n * ETH),
  });
  expect(await sam.call("POST", `${wallet.path}/spends`, paying(PAYEE, 1))).toMatchObject(
    refusal(409, /go in order/),
  );
  await ann.post(`approvals/${large.approvalId}/approve`);
  for (const spend of [...queue, large]) await wallet.settles(spend);
  expect([await anvil.balanceOf(PAYEE), await anvil.tokensOf(token, PAYEE)]).toEqual([
    ETH,
    110n * ETH,
  ]);

  const allowance = await wallet.pay({
    call: { to: token.address, data: token.data("approve", SPENDER, 2n ** 256n - 1n) },
  });
  expect(allowance).toMatchObject({
    state: "waiting",
    summary: [expect.stringMatching(/^Let 0xf6.* take any amount/)],
  });
  await sam.post(`spends/${allowance.id}/cancel`);
  const next = await wallet.build(paying(PAYEE, 5));
  const sign = async (signer, typedData) =>
    sam.call("POST", `spends/${next.id}/sign`, {
      signature: await signer.signTypedData(typedData),
    });
  expect(await sign(THIRD, next.typedData)).toMatchObject(refusal(400, /not an owner's signature/));
  expect(
    await sign(USER, { ...next.typedData, message: { ...next.typedData.message, value: "6" } }),
  ).toMatchObject(refusal(400, /not an owner's/));
  await sam.post(`${wallet.path}/freeze`);
  expect(await sign(USER, next.typedData)).toMatchObject(refusal(403, /frozen/));
  expect((await owner.get("alerts/history?state=open")).count).toBe(0);
});

test("what Belfry cannot decode is denied unless explicitly approved, and a change of owners rings even then", async () => {
  const world = await guardedSafe();
  const { anvil, owner, ann, wallet, address, heard } = world;
  const [token, nft] = [
    await anvil.token(address),
    await anvil.deploy("ERC721PresetMinterPauserAutoId", "Art", "ART", ""),
  ];
  const transfer = token.data("transfer", PAYEE, 1n);
  const swap = {
    to: address,
    data: safeCall("swapOwner", USER.address, BACKUP.address, THIRD.address),
  };
  const odd = [
    [{ to: token.address, data: token.data("burn", 1n) }, /cannot read/],
    [{ to: token.address, data: `${transfer}00` }, /cannot read/],
    [{ to: token.address, data: transfer, value: "1" }, /cannot read/],
    [{ to: nft.address, data: nft.data("approve", PAYEE, 0n) }, /cannot read/],
    [{ to: token.address, data: transfer, operation: 1 }, /as the Safe itself/],
    [{ to: PAYEE, gasPrice: "1000000000000" }, /Refund gas/],
    [swap, /Change the Safe itself/],
  ];
  for (const [call, words] of odd) {
    const { state, summary } = await wallet.pay({ call });
    expect([state, summary[0]]).toEqual(["denied", expect.stringMatching(words)]);
  }
  const approved = await wallet.pay({ call: swap, explicitApproval: true });
  expect(approved.state).toBe("waiting");
  await ann.post(`approvals/${approved.approvalId}/approve`);
  await wallet.settles(approved);
  const alert = await world.until(() => heard("wallet.alert")[0]);
  expect(alert).toMatchObject({
    summary: { title: "Control of the Safe “Operations” has changed" },
    data: { details: { safeChanges: "RemovedOwner, AddedOwner" } },
  });

  await anvil.execute(address, { to: PAYEE, value: 5n }, [USER, THIRD]);
  await anvil.execute(address, { to: address, data: safeCall("enableModule", CAROL) }, [
    USER,
    THIRD,
  ]);
  await anvil.send({
    from: CAROL,
    to: address,
    data: safeCall("execTransactionFromModule", PAYEE, 5n, "0x", 0),
  });
  await world.until(() => heard("wallet.alert").length === 4);
  expect(
    (await owner.get("alerts/history?state=open")).alerts.map(({ title }) => title.split(" ")[0]),
  ).toEqual(["Wallet", "Control", "Wallet", "Control"]);
});

test("a delegate call rings though it was co-signed, and a gap in the nonces is told and filled", async () => {
  const world = await guardedSafe();
  const { anvil, ann, wallet, address, heard } = world;
  const token = await anvil.token(address);
  await wallet.settles(
    await wallet.pay({ call: { to: token.address, data: token.data("transfer", address, 1n) } }),
  );
  const delegated = await wallet.pay({ call: { to: PAYEE, operation: 1 }, explicitApproval: true });
  await ann.post(`approvals/${delegated.approvalId}/approve`);
  await wallet.settles(delegated);
  expect((await world.until(() => heard("wallet.alert")[0])).summary.title).toContain(
    "another contract's code",
  );

  const undo = await anvil.forkPoint();
  await anvil.execute(address, { to: BOB });
  const stranded = await wallet.build(paying(PAYEE, 1));
  await undo();
  await anvil.mine(3);
  await wallet.submit(stranded);
  expect((await world.until(() => heard("spend.stuck")[0])).summary.body).toContain(
    "nonce 2, which comes first",
  );
  await wallet.pay(paying(PAYEE, 2));
  await wallet.settles(stranded);
  expect(await anvil.balanceOf(PAYEE)).toBe(3n);
});

test("a Safe is adopted only once its code, owners, threshold, modules and handler have been checked", async () => {
  const world = await towerWithSafe();
  const { anvil, owner } = world;
  const { address: belfry } = await owner.post("cosigner/keys");
  const owners = [USER.address, BACKUP.address, belfry];
  const adopt = (safeAddress, name = "Adopted") =>
    owner.call("POST", "guarded-wallets", { name, ...OWNERS, safeAddress });
  const modular = await anvil.newSafe(owners);
  await anvil.execute(modular, { to: modular, data: safeCall("enableModule", CAROL) });
  const unfit = [
    [BOB, /not a Safe/],
    [(await anvil.token(ALICE)).address, /not a Safe/],
    [await anvil.newSafe(owners, 1n), /is 1-of-3/],
    [await anvil.newSafe([...owners, THIRD.address]), /is 2-of-4/],
    [await anvil.newSafe([USER.address, THIRD.address, belfry]), /is not among its owners/],
    [await anvil.newSafe([USER.address, BACKUP.address, THIRD.address]), /is not Belfry/],
    [await anvil.newSafe(owners, 2n, CAROL), /fallback handler/],
    [modular, /has the module/],
  ];
  for (const [safe, words] of unfit) expect(await adopt(safe)).toMatchObject(refusal(409, words));
  expect(
    await owner.call("POST", "guarded-wallets", { name: "Two", ...OWNERS, userKey: belfry }),
  ).toMatchObject(refusal(400, /would then hold two/));

  const safe = await anvil.newSafe(owners);
  await anvil.pay(ALICE, safe, ETH);
  const { body } = await adopt(safe);
  expect(body).toMatchObject({ state: "ready", address: safe });
  expect((await adopt(safe, "Again")).status).toBe(409);
  const wallet = world.handle(body.id);
  await wallet.holds(ETH);
  const spend = await wallet.pay(paying(PAYEE, "all"));
  await world.until(() => world.heard("spend.stuck")[0] && world.heard("gas.hindered")[0]);
  await anvil.pay(ALICE, (await owner.get("gas-stations")).stations[0].address, ETH);
  await wallet.settles(spend);
  expect(await anvil.balanceOf(PAYEE)).toBe(ETH);
});

test("a chain whose coins may have value takes the mainnet flag", async () => {
  const { owner } = await towerWithSafe({ chainId: 42161 });
  expect(await owner.call("POST", "guarded-wallets", { name: "Real", ...OWNERS })).toMatchObject({
    status: 403,
    body: { code: "MAINNET_OFF" },
  });
});

test("a co-signed spend is cancelled in the mempool, survives a reorg, and yields to a stranger's nonce", async () => {
  const world = await guardedSafe();
  const { anvil, owner, sam, wallet, address } = world;
  const regretted = await wallet.reaches(await wallet.pay(paying(PAYEE, ETH)), "broadcast");
  const cancellation = (await wallet.submit(await sam.post(`spends/${regretted.id}/cancel`))).body;
  const { txHash } = await wallet.reaches(cancellation, "broadcast");
  await world.until(async () => (await anvil.pool())[0].hash === txHash);
  await wallet.settles(cancellation);
  expect([(await owner.get(`spends/${regretted.id}`)).state, await anvil.balanceOf(PAYEE)]).toEqual(
    ["replaced", 0n],
  );

  const undo = await anvil.forkPoint();
  const spend = await wallet.settles(await wallet.pay(paying(PAYEE, ETH)));
  await undo();
  await anvil.rpc("anvil_dropAllTransactions");
  await anvil.mine(3);
  await world.until(() => world.heard("spend.reorged")[0]);
  expect((await wallet.settles(spend)).height).toBeGreaterThan(spend.height);
  expect(await anvil.balanceOf(PAYEE)).toBe(ETH);

  await owner.ok("PATCH", `gas-stations/${world.station.id}`, { maxGasPrice: "1" });
  const beaten = await wallet.pay(paying(PAYEE, ETH));
  await world.until(() => world.heard("spend.stuck")[0]);
  await anvil.execute(address, { to: BOB, value: 1n });
  await wallet.reaches(beaten, "replaced");
  expect(
    (await owner.get(`gas-stations/${world.station.id}/transactions`)).transactions[0].state,
  ).toBe("dropped");
});

test("a spend is not called replaced while the wallets have yet to see its block", async () => {
  const world = await guardedSafe();
  const { anvil, owner, wallet } = world;
  const spend = await wallet.reaches(await wallet.pay(paying(PAYEE, ETH)), "broadcast");
  const mend = await world.hideTable("wallet_alerts");
  await anvil.mine(1);
  await world.until(() =>
    world.heard("gas.mined").some(({ data }) => data.txHash === spend.txHash),
  );
  await world.idle();
  expect((await world.tower.health()).problems.join()).toContain("The wallets feature");
  expect((await owner.get(`spends/${spend.id}`)).state).toBe("broadcast");
  await mend();
  await wallet.reaches(spend, "confirmed");
});

test("screening freezes what a listed address pays, also through a contract, until it is released", async () => {
  const cosigner = { screeningList: new Set([CAROL]) };
  const world = await guardedSafe({ cosigner });
  const { anvil, owner, sam, wallet, address } = world;
  const [token, other] = [
    await anvil.token(CAROL),
    await anvil.newSafe([USER.address, BACKUP.address]),
  ];
  cosigner.screeningList.add(other);
  await anvil.pay(ALICE, other, 3n * ETH);
  await anvil.execute(other, { to: address, value: 3n * ETH });
  await token.call(CAROL, "transfer", address, 500n);
  await world.until(() => world.heard("deposit.held").length === 2);
  expect((await owner.get(wallet.path)).balances).toMatchObject([
    { total: String(13n * ETH), available: String(10n * ETH), frozen: String(3n * ETH) },
    { total: "500", available: "0", frozen: "500" },
  ]);
  const allowance = { call: { to: token.address, data: token.data("approve", SPENDER, 1n) } };
  for (const order of [paying(PAYEE, 11n * ETH), paying(PAYEE, 1, token), allowance]) {
    expect(await sam.call("POST", `${wallet.path}/spends`, order)).toMatchObject(
      refusal(409, /frozen by screening/),
    );
  }
  await owner.post(`deposits/${(await owner.get("deposits?state=held")).deposits[0].id}/release`);
  await wallet.settles(await wallet.pay(allowance));
  await anvil.rpc("anvil_setBalance", SPENDER, "0xde0b6b3a7640000");
  await token.call(SPENDER, "transferFrom", address, PAYEE, 1n);
  await world.until(() =>
    world.heard("wallet.alert").find(({ data }) => data.anomalyType === "cold_spend"),
  );
});
