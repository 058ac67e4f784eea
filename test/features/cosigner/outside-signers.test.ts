// Follows docs/signers.md step by step.
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { HDKey } from "@scure/bip32";
import { expect } from "vitest";
import { electrumWallet, testWithElectrum } from "../../../testkit/electrum-wallet.ts";
import { handleOn, OTHER, PAYEE } from "../../../testkit/guarded.ts";
import { startNode, startWalletNode, testWithNode } from "../../../testkit/node.ts";
import { cosigningProgram, endow } from "../../../testkit/wallet-commands.ts";

async function paidByNextBlock(node, { script }) {
  const [hash] = await node.mine();
  const outputs = (await node.rpc("getblock", hash, 2)).tx.flatMap(({ vout }) => vout);
  const paid = outputs.find(({ scriptPubKey }) => scriptPubKey.hex === script.toString("hex"));
  return Math.round((paid?.value ?? 0) * 1e8);
}

/** A standard wallet with two coins. `pay` has a signer spend one of them, which makes change. */
async function standardWallet(node) {
  const world = await cosigningProgram(node.source());
  const { command } = world;
  const read = (name) => readFileSync(join(world.cwd, name), "utf8").trim();
  await world.run.printed(/Watching regtest/);
  const layout = ["--network", "regtest", "--layout", "standard"];
  const [user, backup] = await Promise.all(
    ["user", "backup"].map((holder) => command("key", `${holder}.key`, ...layout)),
  );
  const sheetFlag = ["--sheet", "sheet.json"];
  await command(
    "create",
    "Treasury",
    ...layout,
    "--user-key",
    user,
    "--backup-key",
    backup,
    ...sheetFlag,
  );
  const wallet = handleOn(world, 1);
  await endow(node, [await command("address", ...sheetFlag), await wallet.address()]);
  await world.until(async () => (await wallet.balance()).available === "2000000");
  const payment = [...sheetFlag, "--to", `${PAYEE.address}=300000`];
  return {
    world,
    payment,
    sheet: JSON.parse(read("sheet.json")),
    masters: { user: read("user.key"), backup: read("backup.key") },
    async pay(sign) {
      const id = await command("build", ...payment, "--out", "spend.psbt", "--base64");
      world.write("signed.psbt", await sign(read("spend.psbt")));
      await command("submit", "--spend", id, "signed.psbt");
      await wallet.reaches({ id }, "broadcast");
      expect(await paidByNextBlock(node, PAYEE)).toBe(300_000);
      await world.run.kill();
    },
  };
}

async function expectRecovered(node) {
  expect(await paidByNextBlock(node, OTHER)).toBeGreaterThan(1_680_000);
}

testWithNode("Belfry's own commands spend from a standard wallet, and recover it", async () => {
  const node = await startNode();
  const { world, payment } = await standardWallet(node);
  expect(await world.command("send", ...payment, "--key", "user.key", "--yes")).toContain(
    "Transaction",
  );
  await node.mine();
  await world.run.kill();
  const keys = ["--sheet", "sheet.json", "--user-key", "user.key", "--backup-key", "backup.key"];
  await world.command(
    "recover",
    ...keys,
    "--to",
    OTHER.address,
    "--source",
    node.source(),
    "--gap",
    "5",
    "--yes",
  );
  await expectRecovered(node);
});

testWithNode("Bitcoin Core signs for a standard wallet, and recovers it alone", async (context) => {
  const node = await startWalletNode(context);
  const { sheet, masters, pay } = await standardWallet(node);
  let loaded = "savings";
  async function walletWith(...holders) {
    await node.rpc("unloadwallet", loaded);
    loaded = holders.join("-");
    await node.rpc("createwallet", loaded, false, true);
    const requests = sheet.descriptors.map(async (descriptor, n) => {
      const text = holders.reduce(
        (sofar, holder) => sofar.replace(sheet.keys[holder], `${masters[holder]}/48h/1h/0h/2h`),
        descriptor.split("#")[0],
      );
      const { checksum } = await node.rpc("getdescriptorinfo", text);
      return { desc: `${text}#${checksum}`, timestamp: 0, active: true, internal: n === 1 };
    });
    const results = await node.rpc("importdescriptors", await Promise.all(requests));
    expect(results).toMatchObject([{ success: true }, { success: true }]);
  }
  await walletWith("user");
  await pay(async (psbt) => JSON.stringify(await node.rpc("walletprocesspsbt", psbt)));
  await walletWith("user", "backup");
  await node.rpc("sendall", [OTHER.address]);
  await expectRecovered(node);
});

testWithElectrum("Electrum signs for a standard wallet, and recovers it alone", async () => {
  const node = await startNode();
  const start = await node.rpc("getblockcount");
  const { sheet, masters, pay } = await standardWallet(node);
  const converter = electrumWallet();
  const convert = (key) => converter.runWithoutWallet("convert_xkey", key, "p2wsh");
  const testnet = { public: 0x043587cf, private: 0x04358394 };
  const keys = await Promise.all(
    Object.entries(sheet.keys).map(async ([holder, key]) => {
      const account =
        masters[holder] && HDKey.fromExtendedKey(masters[holder], testnet).derive("m/48'/1'/0'/2'");
      const xpub = await convert(key.replace(/^\[.*\]/, ""));
      return { holder, xpub, xprv: account && (await convert(account.privateExtendedKey)) };
    }),
  );
  function walletWith(...holders) {
    const electrum = electrumWallet();
    const stores = keys.map(({ holder, xpub, xprv }, n) => [
      `x${n + 1}/`,
      { type: "bip32", xpub, xprv: holders.includes(holder) ? xprv : null },
    ]);
    const file = { wallet_type: "2of3", seed_version: 17, use_encryption: false, gap_limit: 120 };
    writeFileSync(electrum.path, JSON.stringify({ ...file, ...Object.fromEntries(stores) }));
    return electrum;
  }
  await pay((psbt) => walletWith("user").run("signtransaction", psbt));

  // Electrum is offline here, so it is handed the transactions that a server would find.
  const electrum = walletWith("user", "backup");
  for (let height = start + 1; height <= (await node.rpc("getblockcount")); height++) {
    const { tx } = await node.rpc("getblock", await node.rpc("getblockhash", height), 2);
    for (const { hex } of tx.slice(1)) await electrum.run("addtransaction", hex);
  }
  await node.rpc(
    "sendrawtransaction",
    await electrum.run("payto", OTHER.address, "!", "--feerate", "2"),
  );
  await expectRecovered(node);
});
