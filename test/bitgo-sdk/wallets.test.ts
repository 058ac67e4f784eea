import { expect } from "vitest";
import { VERSIONS, withVersion } from "../../src/lib/bitcoin/xpubs.ts";
import { bitgoProgram, testWithSdk } from "../../testkit/bitgo.ts";
import {
  asRegtest,
  asTbtc,
  confirm,
  fund,
  inMempool,
  PASSPHRASE,
} from "../../testkit/bitgo-wallets.ts";
import { eventually } from "../../testkit/clock.ts";
import { guardBitcoin, OTHER, PAYEE, scriptOf, USER } from "../../testkit/guarded.ts";
import { spend } from "../../testkit/regtest.js";

const [payee, other] = [PAYEE, OTHER].map(({ address }) => asTbtc(address));
const paying = (amount, address = payee) => ({ recipients: [{ address, amount }] });
const refusal = (status, name, words) => ({
  status,
  result: { name, error: expect.stringMatching(words), requestId: expect.any(String) },
});

async function generate(world, label) {
  const coin = world.sdk.coin("tbtc");
  const made = await coin.wallets().generateWallet({ label, passphrase: PASSPHRASE });
  return { coin, prv: made.userKeychain.prv, ...made };
}

testWithSdk("the SDK makes a wallet, is paid on each kind of address, and pays", async () => {
  const world = await bitgoProgram();
  const { node, owner, sdk } = world;
  const { coin, wallet, prv, userKeychain, backupKeychain, bitgoKeychain } = await generate(
    world,
    "Hot",
  );

  // Neither private key is kept, and the caller is told so.
  const keys = await Promise.all(wallet.keyIds().map((id) => coin.keychains().get({ id })));
  expect(keys.map(({ pub }) => pub)).toEqual(
    [userKeychain, backupKeychain, bitgoKeychain].map(({ pub }) => pub),
  );
  expect(keys.map(({ encryptedPrv }) => encryptedPrv)).toEqual([undefined, undefined, undefined]);
  expect(userKeychain.warning).toMatch(/sign with prv.*--bitgo-keep-user-keys/);
  expect((await coin.keychains().list()).keys).toEqual(expect.arrayContaining(keys));

  // With `allowSkipVerifyAddress` off, the SDK derives each address itself.
  const addresses = [wallet.receiveAddress()];
  for (const chain of [0, 10, 21, 30]) {
    const label = `Chain ${chain}`;
    addresses.push(
      (await wallet.createAddress({ chain, label, allowSkipVerifyAddress: false })).address,
    );
  }
  expect(addresses[0]).toMatch(/^tb1q/);
  await expect(wallet.createAddress({ chain: 40 })).rejects.toMatchObject(
    refusal(501, "NotImplemented", /MuSig2/),
  );
  const first = await wallet.addresses({ limit: 3 });
  const rest = await wallet.addresses({ prevId: first.nextBatchPrevId });
  expect([...first.addresses, ...rest.addresses].map(({ address }) => address)).toEqual(addresses);
  await wallet.updateAddress({ address: addresses[1], label: "Alice" });
  expect((await wallet.addresses({ labelContains: "alice" })).addresses).toMatchObject([
    { chain: 0 },
  ]);
  await fund(node, wallet, addresses.slice(0, 3));
  expect(await wallet.getAddress({ id: first.addresses[1].id })).toMatchObject({
    address: addresses[1],
    balance: { balance: 1_000_000, totalReceived: 1_000_000, totalSent: 0 },
  });
  expect((await coin.wallets().getWalletByAddress({ address: addresses[2] })).id()).toBe(
    wallet.id(),
  );
  await expect(coin.wallets().getWalletByAddress({ address: payee })).rejects.toMatchObject({
    status: 404,
  });

  const { unspents } = await wallet.unspents();
  expect(unspents.map(({ chain }) => chain).sort()).toEqual([0, 10, 20]);
  expect((await wallet.unspents({ chains: [10] })).unspents).toMatchObject([
    { address: addresses[2] },
  ]);
  const [deposit] = (await wallet.transfers()).transfers;
  expect(deposit).toMatchObject({
    type: "receive",
    state: "confirmed",
    value: 3_000_000,
    confirmations: 1,
  });
  expect(deposit.entries).toContainEqual(
    expect.objectContaining({ address: addresses[1], wallet: wallet.id(), value: 1_000_000 }),
  );
  expect(await coin.feeEstimate({ numBlocks: 6 })).toMatchObject({ feePerKb: 2000, numBlocks: 6 });

  // Building sets nothing aside, and a passphrase alone has no key to open.
  await wallet.prebuildTransaction(paying(2_900_000));
  await expect(wallet.sendMany({ ...paying(1000), walletPassphrase: PASSPHRASE })).rejects.toThrow(
    /encryptedPrv/,
  );
  await expect(wallet.sendMany({ ...paying(5_000_000), prv })).rejects.toMatchObject(
    refusal(400, "InsufficientBalance", /3,000,000 sats available/),
  );

  const recipients = [
    { address: payee, amount: 2_000_000 },
    { address: other, amount: "500000" },
  ];
  const order = { recipients, prv, feeRate: 5000, sequenceId: "invoice-1", comment: "Rent" };
  const sent = await wallet.sendMany({ ...order });
  expect(sent).toMatchObject({ status: "signed", transfer: { txid: sent.txid, comment: "Rent" } });
  const { fee, vsize, inputs, outputs } = await confirm(node, wallet, sent);
  expect(inputs.sort()).toEqual(unspents.map(({ id }) => id).sort());
  expect(outputs).toEqual(
    expect.arrayContaining([recipients[0], { address: other, amount: 500_000 }]),
  );
  expect(fee / vsize).toBeCloseTo(5, 0);
  expect(await wallet.transferBySequenceId({ sequenceId: "invoice-1" })).toMatchObject({
    ...{ id: sent.transfer.id, type: "send", sequenceId: "invoice-1", vSize: vsize },
    ...{ baseValue: -2_500_000, value: -2_500_000 - fee, feeString: String(fee) },
  });

  // The wallet could not pay it twice, and is not asked to.
  expect((await wallet.sendMany({ ...order })).txid).toBe(sent.txid);
  await expect(wallet.sendMany({ ...order, ...paying(1000) })).rejects.toMatchObject(
    refusal(400, "DuplicateSequenceId", /sequenceId/),
  );

  await wallet.transferComment({ id: deposit.id, comment: "Capital" });
  const page = await wallet.transfers({ limit: 1 });
  const older = await wallet.transfers({ prevId: page.nextBatchPrevId });
  expect([...page.transfers, ...older.transfers].map(({ comment }) => comment)).toEqual([
    "Rent",
    "Capital",
  ]);
  expect((await wallet.transfers({ type: "send", address: other })).transfers).toMatchObject([
    { txid: sent.txid },
  ]);
  const enterprise = sdk.url(`/enterprise/${wallet.toJSON().enterprise}/transfer`, 2);
  expect((await sdk.get(enterprise).result()).transfers).toHaveLength(2);
  const atHeight = await sdk.get(coin.url("/transfer")).query({ height: deposit.height }).result();
  expect(atHeight.transfers).toMatchObject([{ id: deposit.id }]);

  // An older signer's half-signed transaction, built and handed in as two steps.
  const txPrebuild = await wallet.prebuildTransaction({
    ...paying(10_000),
    changeAddress: addresses[3],
  });
  const halfSigned = await wallet.signTransaction({ txPrebuild, prv, txFormat: "legacy" });
  const second = await confirm(node, wallet, await wallet.submitTransaction({ halfSigned }));
  expect(second.outputs.map(({ address }) => address)).toEqual([payee, addresses[3]]);
  await expect(wallet.submitTransaction({ halfSigned })).rejects.toMatchObject(
    refusal(400, "DuplicateTransaction", /handed in already/),
  );

  await sdk.put(wallet.url()).send({ label: "Payroll" }).result();
  const left = 490_000 - fee - second.fee;
  expect((await coin.wallets().list()).wallets.map((one) => one.label())).toEqual(["Payroll"]);
  expect(await coin.wallets().getTotalBalances()).toMatchObject({
    balance: left,
    spendableBalance: left,
  });
  expect((await sdk.get(sdk.url("/wallet/balances", 2)).result()).balances).toMatchObject([
    { coin: "tbtc", confirmedBalanceString: String(left) },
  ]);

  // Belfry's own API has the same wallet, spends and labels, and raised no alarm.
  const [own] = (await owner.get("guarded-wallets")).wallets;
  expect(own).toMatchObject({
    name: "Payroll",
    isKeyProven: true,
    balances: [{ total: String(left) }],
  });
  const { transactions } = await owner.get(`wallets/${own.walletId}/transactions`);
  expect(transactions.map(({ label }) => label)).toEqual([undefined, "Rent", "Capital"]);
  expect(
    (await owner.get("alerts/history")).alerts.filter(({ type }) => type === "cold_spend"),
  ).toEqual([]);

  // Belfry checks the SDK's taproot signature, whether or not this node knows taproot.
  await fund(node, wallet, [addresses[4]]);
  expect(await wallet.send({ address: payee, amount: 900_000, prv })).toMatchObject({
    status: "signed",
    transfer: { inputs: [{ chain: 30 }] },
  });

  const { expires } = await wallet.freeze({ duration: 60 });
  expect((await wallet.refresh()).toJSON().freeze.expires).toBe(expires);
  await expect(wallet.sendMany({ ...paying(1000), prv })).rejects.toMatchObject(
    refusal(403, "Frozen", /frozen/),
  );
});

testWithSdk("with its own key, a program pays in a row from one coin, and regroups", async () => {
  const world = await bitgoProgram();
  const { node } = world;
  const { wallet, prv } = await generate(world, "Hot");
  await fund(node, wallet, [wallet.receiveAddress()]);
  const sent = [];
  for (const amount of [1000, 2000, 3000])
    sent.push(await wallet.sendMany({ ...paying(amount), prv }));
  for (const { txid } of sent) await inMempool(node, txid);
  await confirm(node, wallet, sent[2]);

  const fanned = await wallet.fanoutUnspents({ prv, numUnspentsToMake: 3 });
  expect((await confirm(node, wallet, fanned)).outputs).toHaveLength(3);
  const merged = await wallet.consolidateUnspents({ prv });
  expect((await confirm(node, wallet, merged)).inputs).toHaveLength(3);
  const swept = await wallet.sweep({ xprv: prv, address: payee });
  expect((await confirm(node, wallet, swept)).outputs).toMatchObject([{ address: payee }]);
});

testWithSdk(
  "the SDK fans out, reserves, consolidates, accelerates and sweeps with a stored key",
  async () => {
    const world = await bitgoProgram(["--bitgo-keep-user-keys"]);
    const { node, owner } = world;
    const { coin, wallet } = await generate(world, "Hot");
    const key = { walletPassphrase: PASSPHRASE };
    const coinsOf = async () => (await wallet.unspents()).unspents;
    const [user, backup] = await Promise.all(
      wallet.keyIds().map((id) => coin.keychains().get({ id })),
    );
    expect([typeof user.encryptedPrv, backup.encryptedPrv]).toEqual(["string", undefined]);
    await fund(node, wallet, [wallet.receiveAddress()]);

    await expect(
      wallet.fanoutUnspents({
        ...key,
        numUnspentsToMake: 6,
        feeRate: 100_000,
        maxFeePercentage: 1,
      }),
    ).rejects.toMatchObject(refusal(400, "Invalid", /maxFeePercentage/));
    const fanned = await confirm(
      node,
      wallet,
      await wallet.fanoutUnspents({ ...key, numUnspentsToMake: 6 }),
    );
    expect(new Set(fanned.outputs.map(({ address }) => address)).size).toBe(6);
    const [kept, ...free] = await coinsOf();
    expect(free).toHaveLength(5);

    const expireTime = new Date(Date.now() + 3_600_000).toISOString();
    const reserved = await wallet.manageUnspentReservations({
      create: { unspentIds: [kept.id], expireTime },
    });
    expect(reserved.unspents).toMatchObject([{ id: kept.id, walletId: wallet.id(), expireTime }]);
    const later = new Date(Date.now() + 7_200_000).toISOString();
    await wallet.manageUnspentReservations({
      modify: { unspentIds: [kept.id], changes: { expireTime: later } },
    });
    const listed = await world.sdk
      .get(world.sdk.url(`/wallet/${wallet.id()}/reservedunspents`, 2))
      .result();
    expect(listed.unspents).toMatchObject([{ id: kept.id, expireTime: later }]);
    await expect(
      wallet.sendMany({ ...key, ...paying(1000), unspents: [kept.id] }),
    ).rejects.toMatchObject(refusal(400, "Reserved", /is reserved until/));

    // Two payments at once take different coins.
    const both = await Promise.all(
      [1, 2].map((n) => wallet.sendMany({ ...key, ...paying(n * 1000) })),
    );
    for (const { txid } of both) await inMempool(node, txid);
    await confirm(node, wallet, both[0]);
    await eventually(
      async () => (await wallet.getTransfer({ id: both[1].txid })).state === "confirmed",
    );
    const target = wallet.receiveAddress();
    const merged = await confirm(
      node,
      wallet,
      await wallet.consolidateUnspents({ ...key, targetAddress: target }),
    );
    expect([merged.inputs.length, merged.inputs.includes(kept.id)]).toEqual([5, false]);
    expect(merged.outputs).toMatchObject([{ address: target }]);
    await wallet.manageUnspentReservations({ delete: { id: kept.id } });

    const slow = await wallet.sendMany({
      ...key,
      ...paying(50_000),
      feeRate: 2000,
      sequenceId: "slow",
    });
    const before = await inMempool(node, slow.txid);
    await eventually(
      async () => (await wallet.getTransfer({ id: slow.txid })).state === "unconfirmed",
    );
    const fast = await wallet.accelerateTransaction({
      ...key,
      rbfTxIds: [slow.txid],
      feeMultiplier: 3,
    });
    const after = await confirm(node, wallet, fast);
    expect(after.fee / before.fee).toBeCloseTo(3, 1);
    expect(after.outputs).toContainEqual({ address: payee, amount: 50_000 });
    expect(await wallet.getTransfer({ id: slow.txid })).toMatchObject({
      state: "removed",
      replacedBy: [fast.txid],
    });
    expect(await wallet.transferBySequenceId({ sequenceId: "slow" })).toMatchObject({
      txid: fast.txid,
      state: "confirmed",
      sequenceId: "slow",
    });

    const { tx } = spend(await node.coin(), { fee: 200n });
    tx.outs[0].value -= 100_000n;
    tx.addOutput(scriptOf(asRegtest(target)), 100_000n);
    const parent = await inMempool(node, await node.broadcast({ raw: Buffer.from(tx.toBuffer()) }));
    await eventually(async () => (await coinsOf()).some(({ id }) => id.startsWith(tx.getId())));
    const cpfp = { ...key, cpfpTxIds: [tx.getId()], cpfpFeeRate: 20_000 };
    await expect(wallet.accelerateTransaction({ ...cpfp, maxFee: 500 })).rejects.toMatchObject(
      refusal(400, "FeeTooHigh", /maxFee/),
    );
    const child = await confirm(
      node,
      wallet,
      await wallet.accelerateTransaction({ ...cpfp, maxFee: 50_000 }),
    );
    expect(child.inputs).toEqual([`${tx.getId()}:1`]);
    // An old node cannot say what the parent pays, so the child may pay for all of it.
    const wanted = 20 * (parent.vsize + child.vsize);
    expect(parent.fee + child.fee).toBeGreaterThanOrEqual(wanted);
    expect(child.fee).toBeLessThanOrEqual(wanted + 20 * 2);

    const { maximumSpendable } = await wallet.maximumSpendable();
    const swept = await confirm(node, wallet, await wallet.sweep({ ...key, address: other }));
    // The maximum allows for the longest kind of address, which is 12 bytes more than this one.
    expect(swept.outputs).toEqual([{ address: other, amount: Number(maximumSpendable) + 12 * 2 }]);
    expect((await wallet.refresh()).balance()).toBe(0);

    // A wallet that was made in Belfry, from keys with an origin, works here too.
    const { path } = await guardBitcoin(world, "Treasury");
    const [treasury] = (await coin.wallets().list({ searchLabel: "treas" })).wallets;
    await fund(node, treasury, [
      (await treasury.createAddress({ allowSkipVerifyAddress: false })).address,
    ]);
    const paid = await treasury.sendMany({
      ...paying("max"),
      prv: withVersion(USER.account.privateExtendedKey, VERSIONS.main.private),
    });
    expect((await confirm(node, treasury, paid)).outputs).toMatchObject([{ address: payee }]);
    expect((await owner.get(path)).balances).toMatchObject([{ total: "0" }]);
  },
);
