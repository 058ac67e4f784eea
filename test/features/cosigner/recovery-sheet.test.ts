import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { StandIn } from "../../../src/demo/stand-in.ts";
import { readSheet, sheetOf } from "../../../src/features/cosigner/recovery-sheet.ts";
import { deriveAddress } from "../../../src/lib/bitcoin/two-of-three.ts";
import { ALICE, account, DEPLOYER, ETH, testWithAnvil } from "../../../testkit/anvil.ts";
import * as bitcoin from "../../../testkit/guarded.ts";
import { ROOT } from "../../../testkit/needs.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { spend } from "../../../testkit/regtest.js";
import { anvilWithSafe, BACKUP, THIRD, USER } from "../../../testkit/safe.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";
import { commandOnSheet } from "../../../testkit/wallet-commands.ts";

const REFUGE = account("17");

/** Runs the sheet's own command, in a folder with the sheet and both keys. */
function followSheet(sheet, [user, backup], values, ...more) {
  const cwd = tempFolder();
  for (const [name, content] of Object.entries({ sheet: JSON.stringify(sheet), user, backup }))
    writeFileSync(join(cwd, name), content);
  const files = { "<this file>": "sheet", "user-key <file>": "user-key user", "<file>": "backup" };
  return runToEnd([...commandOnSheet(sheet, { ...files, ...values }), "--yes", ...more], { cwd });
}

test.each([6, 7, 8, 9, 10, 11])("a sheet from the release of schema %i opens", (version) => {
  const path = join(ROOT, `test/fixtures/schema-${version}/expected.json`);
  const sheet = JSON.parse(readFileSync(path, "utf8")).owner.reads[
    "guarded-wallets/1/recovery-sheet"
  ];
  expect(readSheet(Buffer.from(JSON.stringify(sheet)))).toEqual(sheet);
});

testWithNode("the sheet's command works with a node, and tells what it leaves", async () => {
  const node = await startNode();
  const { USER, BACKUP, OTHER, PAYEE } = bitcoin;
  const keys = {
    user: USER.origin + USER.xpub,
    backup: BACKUP.origin + BACKUP.xpub,
    belfry: OTHER.xpub,
  };
  const sheet = sheetOf({
    id: 1,
    name: "Old",
    network: "regtest",
    terms: { kind: "bitcoin", keys },
  });
  expect(sheet.instructions.join()).toContain("do NOT cover p2tr");
  const { tx } = spend(await node.coin());
  tx.outs[0].value -= 1_000_600n;
  tx.addOutput(deriveAddress(keys, { chain: 20, position: 0 }).script, 1_000_000n);
  tx.addOutput(deriveAddress(keys, { chain: 0, position: 1 }).script, 600n);
  await node.mineOnly([{ raw: Buffer.from(tx.toBuffer()) }]);

  const { code, stderr } = await followSheet(
    sheet,
    [USER.master.privateExtendedKey, BACKUP.master.privateExtendedKey],
    {
      "<address>": PAYEE.address,
      ":18443": `:${node.rpcPort}`,
      "<the path of the .cookie file>": node.cookie,
    },
    ...["--gap", "3", "--fee-rate", "5"],
  );
  expect([code, stderr]).toEqual([0, expect.stringContaining("This leaves 600 sats in 1 coin")]);
  expect(await node.rpc("getrawmempool")).toHaveLength(1);
});

/** A provider that searches only so many blocks' logs at once. */
class Provider extends StandIn {
  constructor(anvil, mostBlocks) {
    super();
    Object.assign(this, { anvil, mostBlocks });
  }

  async answer(request) {
    const body = await text(request);
    const { id, method, params } = JSON.parse(body);
    if (method === "eth_getLogs" && params[0].toBlock - params[0].fromBlock >= this.mostBlocks) {
      const error = { code: -32602, message: "query exceeds max block range" };
      return { status: 200, body: JSON.stringify({ jsonrpc: "2.0", id, error }) };
    }
    const headers = { "content-type": "application/json" };
    const reply = await fetch(this.anvil.url, { method: "POST", headers, body });
    return { status: reply.status, body: await reply.text() };
  }
}

async function safeWithToken(mostBlocks) {
  const anvil = await anvilWithSafe();
  const keys = { user: USER.address, backup: BACKUP.address, belfry: THIRD.address };
  const address = (await anvil.newSafe(Object.values(keys))).toLowerCase();
  const terms = { kind: "safe", keys, chainId: 31337, address };
  const sheet = sheetOf({ id: 1, name: "Operations", network: "local", terms });
  const token = await anvil.token(ALICE);
  await token.call(ALICE, "transfer", address, 900n);
  for (const payee of [address, USER.address]) await anvil.pay(ALICE, payee, ETH);
  const { url } = await started(new Provider(anvil, mostBlocks));
  async function recover(...more) {
    await anvil.rpc("evm_setAutomine", true);
    const values = { "<address>": REFUGE, "<the URL of a node>": url };
    return followSheet(sheet, [USER.secret, BACKUP.secret], values, ...more);
  }
  return { anvil, address, token, recover };
}

testWithAnvil("the sheet's command moves a Safe's tokens, and names what it cannot", async () => {
  const { anvil, address, token, recover } = await safeWithToken(4);
  const paused = await anvil.deploy("ERC20PresetMinterPauser", "Paused", "PSD");
  const nft = await anvil.deploy("ERC721PresetMinterPauserAutoId", "Art", "ART", "");
  const multi = await anvil.deploy("ERC1155PresetMinterPauser", "");
  await paused.call(DEPLOYER, "mint", address, 5n * ETH);
  await paused.call(DEPLOYER, "pause");
  await nft.call(DEPLOYER, "mint", address);
  await multi.call(DEPLOYER, "mint", address, 1n, 1n, "0x");

  const { code, stderr } = await recover();
  expect([await anvil.balanceOf(REFUGE), await anvil.tokensOf(token, REFUGE)]).toEqual([ETH, 900n]);
  expect(code).toBe(1);
  expect(stderr).toContain(`still in the Safe: 5 PSD (token ${paused.address}): moving it would`);
  for (const one of [nft, multi]) expect(stderr).toContain(`NFTs of ${one.address}`);
  expect(stderr).not.toContain("would not search");
});

testWithAnvil("a source that searches no logs is told of, and --token gets round it", async () => {
  const { anvil, token, recover } = await safeWithToken(0);
  expect((await recover()).stderr).toMatch(/would not search blocks 0 to \d+ .* with --token/);
  expect([await anvil.balanceOf(REFUGE), await anvil.tokensOf(token, REFUGE)]).toEqual([ETH, 0n]);
  expect((await recover("--token", token.address)).code).toBe(0);
  expect(await anvil.tokensOf(token, REFUGE)).toBe(900n);
});
