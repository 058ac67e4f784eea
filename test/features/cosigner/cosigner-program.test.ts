import { readFileSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { networks, Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { bitcoinKeyIn } from "../../../src/features/cosigner/client/key-files.ts";
import { reviewPsbt } from "../../../src/features/cosigner/client/psbt-review.ts";
import { requireFeeWithin, requireMatch } from "../../../src/features/cosigner/client/review.ts";
import { readSheet } from "../../../src/features/cosigner/recovery-sheet.ts";
import { HOUR } from "../../../src/lib/clock.ts";
import { ElectrumServer } from "../../../testkit/electrum-server.js";
import {
  BACKUP,
  guardedTower,
  handleOn,
  OTHER,
  PAYEE,
  signPsbt,
  to,
  USER,
} from "../../../testkit/guarded.ts";
import { needPackages, startNode, testWithNode } from "../../../testkit/node.ts";
import { programStage, runToEnd } from "../../../testkit/program.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";
import { cosigningProgram, endow, received } from "../../../testkit/wallet-commands.ts";

async function lifeOnNode(node, types) {
  const world = await cosigningProgram(node.source());
  const { owner, ann, sam, command, attempt } = world;
  await world.run.printed(/Watching regtest/);
  world.write("user.key", USER.master.privateExtendedKey);
  const backupKey = await command("key", "backup.key", "--network", "regtest");
  expect(statSync(join(world.cwd, "backup.key")).mode & 0o777).toBe(0o600);
  const sheet = ["--sheet", "sheet.json"];
  await command(
    "create",
    "Treasury",
    "--network",
    "regtest",
    "--user-key",
    USER.origin + USER.xpub,
    "--backup-key",
    backupKey,
    ...sheet,
  );
  const wallet = handleOn(world, 1, ({ psbt }) => ({ psbt: signPsbt(psbt) }));
  const first = await command("address", ...sheet, "--type", types[0]);
  const addresses = [first];
  for (const type of types.slice(1)) addresses.push(await wallet.address(type));
  async function refill() {
    const before = Number((await wallet.balance()).available);
    await endow(node, addresses);
    await world.until(
      async () => Number((await wallet.balance()).available) === before + types.length * 1_000_000,
    );
  }
  async function mined(one) {
    await wallet.reaches(one, "broadcast");
    await node.mine();
    return wallet.reaches(one, "confirmed");
  }

  // Every type in one transaction, by a signer that we did not write, and then by ours.
  await refill();
  const swept = await mined(await wallet.pay(to("all")));
  expect(await received(node, PAYEE)).toBe(types.length * 1_000_000 - Number(swept.fee.amount));
  await refill();
  const amount = types.length * 1_000_000 - 500_000;
  const send = (sats, ...more) => [
    "send",
    ...sheet,
    "--key",
    "user.key",
    "--to",
    `${OTHER.address}=${sats}`,
    "--yes",
    ...more,
  ];
  const once = send(amount, "--idempotency-key", "rent");
  const sent = await command(...once);
  expect(await command(...once)).toBe(sent);
  const faster = await sam.post("spends/2/speed-up", { feeRate: 30 });
  await command(
    "sign",
    ...sheet,
    "--key",
    "backup.key",
    "--spend",
    faster.id,
    "--to",
    `${OTHER.address}=${amount}`,
    "--yes",
  );
  await mined(faster);
  expect(await received(node, OTHER)).toBe(amount);

  await owner.post("rules", { type: "amount", limit: "200000", action: "deny" });
  await owner.post("rules", {
    type: "velocity",
    limit: "1000",
    windowMs: HOUR,
    action: "approve",
    approvals: 1,
  });
  expect(await attempt(...send(200_000))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Deny a spend of more than 0.002 BTC"),
  });
  const built = await wallet.build(to(100_000, OTHER, { changeType: types.at(-1) }));
  world.write("spend.psbt", built.psbt);
  const offline = (sats) => [
    "sign",
    "spend.psbt",
    ...sheet,
    "--key",
    "user.key",
    "--to",
    `${OTHER.address}=${sats}`,
    "--yes",
  ];
  expect(await attempt(...offline(10_000))).toMatchObject({
    code: 1,
    stdout: "",
    stderr: expect.stringContaining("Nothing was signed"),
  });
  const { approvalId } = await sam.post(`spends/${built.id}/sign`, {
    psbt: await command(...offline(100_000)),
  });
  expect(await node.rpc("getrawmempool")).toEqual([]);
  await ann.post(`approvals/${approvalId}/approve`);
  await mined(built);
  await sam.post("cosigner/freeze");
  expect((await attempt(...send(600))).stderr).toContain("frozen");
  expect((await owner.get("alerts/history")).count).toBe(0);

  await endow(node, addresses);
  const left = await world.until(
    async () =>
      Number((await wallet.balance()).total) > 1_000_000 && Number((await wallet.balance()).total),
  );
  await world.run.kill();
  const keys = ["--user-key", "user.key", "--backup-key", "backup.key"];
  await command(
    "recover",
    ...sheet,
    ...keys,
    "--to",
    BACKUP.address,
    "--source",
    node.source(),
    "--gap",
    "5",
    "--yes",
  );
  await node.mine();
  expect(left - (await received(node, BACKUP))).toBeLessThan(2500);
  await world.serve();
  expect((await world.until(() => world.heard("wallet.alert")[0])).summary.title).toContain(
    "without Belfry",
  );
  return JSON.parse(readFileSync(join(world.cwd, "sheet.json"), "utf8"));
}

testWithNode(
  "on a node: p2sh, p2shP2wsh and p2wsh are spent, ruled, frozen and recovered",
  async () => {
    await lifeOnNode(await startNode(), ["p2sh", "p2shP2wsh", "p2wsh"]);
  },
);

testWithNode("on a node: so is p2tr, and Core reads the sheet's descriptors", async (context) => {
  const node = await startNode();
  await needPackages(node, context);
  const { descriptors } = await lifeOnNode(node, ["p2wsh", "p2tr"]);
  const [address] = await node.rpc("deriveaddresses", descriptors[4], [0, 0]);
  const { vout } = await node
    .rpc("getblock", await node.rpc("getblockhash", 131), 2)
    .then(({ tx }) => tx[1]);
  expect(vout[1].scriptPubKey.address).toBe(address);
});

test("a wallet is recovered through an Electrum server alone", async () => {
  const { chain, esplora, owner, wallet, stop } = await guardedTower([400_000n, 600_000n]);
  const cwd = tempFolder();
  const files = {
    sheet: JSON.stringify(await owner.get(`${wallet.path}/recovery-sheet`)),
    "user-key": USER.master.privateExtendedKey,
    "backup-key": BACKUP.master.privateExtendedKey,
  };
  for (const [name, content] of Object.entries(files)) writeFileSync(join(cwd, name), content);
  await stop();
  const server = await started(new ElectrumServer({ chain, relay: esplora.relay }));
  const flags = [
    ...Object.keys(files).flatMap((name) => [`--${name}`, name]),
    ...["--to", OTHER.address, "--source", server.source, "--fee-rate", "2", "--gap", "5", "--yes"],
  ];
  const { code, stdout, stderr } = await runToEnd(["wallet", "recover", ...flags], { cwd });
  expect([code, stderr]).toEqual([0, expect.stringContaining("Found 2 coins")]);
  const [sweep] = chain.mempool.values();
  expect([stdout, sweep.spends.length]).toEqual([`Transaction: ${sweep.txid}\n`, 2]);
});

test("the signing command believes only the sheet and the transaction", async () => {
  const { owner, wallet } = await guardedTower();
  const bytes = Buffer.from(JSON.stringify(await owner.get(`${wallet.path}/recovery-sheet`)));
  const sheet = readSheet(bytes);
  const key = bitcoinKeyIn(Buffer.from(USER.account.privateExtendedKey), sheet.keys);
  const expected = [
    { address: PAYEE.address, payee: PAYEE.script.toString("hex"), amount: "100000" },
  ];
  const original = Psbt.fromBase64((await wallet.build(to(100_000))).psbt, {
    network: networks.regtest,
  });
  const merged = (...parts) =>
    Object.fromEntries(
      Object.entries(Object.assign({}, ...parts)).filter(([, value]) => value !== undefined),
    );
  async function check({ input = {}, change = {} }) {
    const given = merged(original.txInputs[0], original.data.inputs[0], input);
    const kept = merged(
      original.txOutputs[1],
      original.data.outputs[1],
      { address: undefined },
      change,
    );
    const psbt = new Psbt()
      .addInput(given)
      .addOutputs([{ script: PAYEE.script, value: 100_000n }, kept]);
    const { effects } = await reviewPsbt(sheet, psbt.toBase64(), key);
    requireMatch(effects, expected);
    requireFeeWithin(effects, 1000n);
    return effects.fee.amount;
  }
  expect(await check({})).toBe("380");
  await expect(
    check({ change: { script: OTHER.script, witnessScript: undefined } }),
  ).rejects.toThrow(`pays ${OTHER.address}, which --to does not name`);
  await expect(check({ change: { value: 800_000n } })).rejects.toThrow("the fee is 100,000 sats");
  await expect(check({ input: { nonWitnessUtxo: undefined } })).rejects.toThrow(
    "its fee cannot be checked",
  );
  await expect(check({ input: { sighashType: 2 } })).rejects.toThrow(
    "does not cover the whole transaction",
  );
  expect(() => bitcoinKeyIn(Buffer.from(OTHER.master.privateExtendedKey), sheet.keys)).toThrow(
    "neither the user's key nor",
  );
  expect(() =>
    readSheet(Buffer.from(String(bytes).replace(sheet.keys.belfry, OTHER.xpub))),
  ).toThrow("checksum");
});

test("the co-signer's flags need --cosigner", async () => {
  const { flags } = await programStage();
  expect((await runToEnd([...flags, "--cosigner-mainnet"])).stderr).toBe(
    "belfry: --cosigner-mainnet does nothing without --cosigner.\n",
  );
});

test("a screening list that cannot be read is told in log, health and doctor, and vaults still ring", async () => {
  const { flags, serve, chain, phone, folder } = await programStage();
  const list = join(folder, "senders.txt");
  const screening = [...flags, "--cosigner", "--screening-list", list];
  const cause = `Cannot read the screening list ${list}`;
  const tower = await serve(screening);
  expect(tower.stdout).toContain(cause);
  const vault = await phone.watch(chain.newVault());
  chain.mine([vault.trigger]);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
  const health = await (await fetch(`${tower.url}/api/health`)).json();
  expect(health.status).toBe("degraded");
  expect(health.problems.join()).toContain("The screening list cannot be read");
  expect(JSON.stringify(health)).not.toContain(list);

  expect(await runToEnd(["doctor", ...screening])).toMatchObject({
    code: 1,
    stdout: expect.stringContaining(`problem  ${cause}`),
  });
  writeFileSync(list, OTHER.address);
  expect((await runToEnd(["doctor", ...screening])).stdout).toMatch(/ok +It holds 1 address/);
});
