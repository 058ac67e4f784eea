// Runs the commands of docs/signers.md, as they stand there.
import { existsSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect } from "vitest";
import { testWithElectrum } from "../../../testkit/electrum-wallet.ts";
import { handleOn, OTHER, PAYEE } from "../../../testkit/guarded.ts";
import { ROOT } from "../../../testkit/needs.ts";
import { startNode, startWalletNode, testWithNode } from "../../../testkit/node.ts";
import { PROGRAM, runToEnd } from "../../../testkit/program.ts";
import { NODE_PROGRAM } from "../../../testkit/regtest.js";
import { cosigningProgram, endow } from "../../../testkit/wallet-commands.ts";

const MANUAL = readFileSync(join(ROOT, "docs/signers.md"), "utf8");

function commandsUnder(heading) {
  const section = MANUAL.split(/^#+ /m).find((one) => one.startsWith(`${heading}\n`));
  return [...section.matchAll(/```sh\n(.*?)```/gs)].map(([, commands]) => commands);
}

/** The user's shell, whose programs know only where their node and their data are. */
function shellOf(world, node, apiKey) {
  const besideNode = join(dirname(NODE_PROGRAM), "bitcoin-cli");
  const cli = existsSync(besideNode) ? besideNode : "bitcoin-cli";
  const programs = {
    belfry: `${PROGRAM.map((word) => `'${word}'`).join(" ")} "$@"`,
    "bitcoin-cli": `command '${cli}' -regtest -datadir='${node.folder}' -rpcport=${node.rpcPort} "$@"`,
    electrum: `command electrum "$@" --regtest --offline -D '${join(world.cwd, "electrum")}'`,
  };
  async function run(commands, values = {}) {
    const functions = Object.entries(programs).map(([name, body]) => `${name}() { ${body}; }`);
    const { code, stdout, stderr } = await runToEnd([[...functions, commands].join("\n")], {
      command: ["bash", "--norc", "-euo", "pipefail", "-c"],
      cwd: world.cwd,
      env: {
        ...{ BELFRY_TOWER: world.url, BELFRY_API_KEY: apiKey, HOME: world.cwd },
        ...{ NETWORK: "regtest", ADDRESS: OTHER.address, FEE_RATE: "2", ...values },
      },
    });
    expect(code, `${commands}\n${stderr}`).toBe(0);
    expect(stdout).not.toContain('"success": false');
    return stdout.trim();
  }
  return {
    run,
    follow: (heading, values) => run(commandsUnder(heading).join(""), values),
    async loseBelfry() {
      await world.run.kill();
      programs.belfry = "echo 'Belfry is gone' >&2; exit 1";
    },
  };
}

async function paidByNextBlock(node, { script }) {
  const [hash] = await node.mine();
  const outputs = (await node.rpc("getblock", hash, 2)).tx.flatMap(({ vout }) => vout);
  const paid = outputs.find(({ scriptPubKey }) => scriptPubKey.hex === script.toString("hex"));
  return Math.round((paid?.value ?? 0) * 1e8);
}

/** A standard wallet with two coins. `pay` has a signer sign the test, and spend one coin, with change. */
async function standardWallet(node, keysHeading) {
  const world = await cosigningProgram(node.source());
  const { command } = world;
  await world.run.printed(/Watching regtest/);
  const shell = shellOf(world, node, (await world.owner.post("keys", { name: "Laptop" })).apiKey);
  await shell.follow(keysHeading);
  await shell.follow("Creating the wallet");
  const wallet = handleOn(world, 1);
  const addresses = [await command("address", "--sheet", "sheet.json"), await wallet.address()];
  await endow(node, addresses);
  await world.until(async () => (await wallet.balance()).available === "2000000");
  const payment = ["--sheet", "sheet.json", "--to", `${PAYEE.address}=300000`];
  return {
    ...{ world, wallet, shell, addresses, payment },
    async pay(heading) {
      const steps = commandsUnder(heading);
      await command("test", "--sheet", "sheet.json", "--out", "spend.psbt", "--base64");
      await shell.run(steps.join("").replace('submit --spend "$SPEND"', "test --sheet sheet.json"));
      expect((await world.owner.get(wallet.path)).isKeyProven).toBe(true);
      rmSync(join(world.cwd, "spend.psbt"));
      const id = await command("build", ...payment, "--out", "spend.psbt", "--base64");
      await shell.run(steps.at(-1), { SPEND: id });
      const spend = await wallet.reaches({ id }, "broadcast");
      expect(await paidByNextBlock(node, PAYEE)).toBe(300_000);
      return spend;
    },
  };
}

async function expectRecovered(node) {
  expect(await paidByNextBlock(node, OTHER)).toBeGreaterThan(1_680_000);
}

testWithNode("Belfry's own commands spend from a standard wallet, and recover it", async () => {
  const node = await startNode();
  const { world, payment } = await standardWallet(node, "Keys made as files");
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

testWithNode("Core signs with keys that never leave it, and recovers alone", async (context) => {
  const node = await startWalletNode(context);
  const { shell, pay } = await standardWallet(node, "Keys made in Core");
  await pay("Signing with Core");
  await shell.loseBelfry();
  await shell.follow("Recovering with Core alone");
  await expectRecovered(node);
});

testWithNode(
  "Core watches a wallet, signs with a key file, and recovers alone",
  async (context) => {
    const node = await startWalletNode(context);
    const { world, wallet, shell, addresses, pay } = await standardWallet(
      node,
      "Keys made as files",
    );
    await shell.follow("A key file in Core");
    const spend = await pay("Signing with Core");
    await wallet.reaches(spend, "confirmed");

    await shell.follow("Watching in Core");
    const watch = async (words) =>
      JSON.parse(await shell.run(`bitcoin-cli -rpcwallet=watch ${words}`));
    const coins = await watch("listunspent");
    const change = coins.find(({ address }) => !addresses.includes(address));
    expect(coins).toHaveLength(2);
    expect(await watch(`getaddressinfo ${change.address}`)).toMatchObject({ ischange: true });
    const total = String(Math.round((await watch("getbalance")) * 1e8));
    await world.until(async () => (await wallet.balance()).available === total);
    expect(await shell.run("bitcoin-cli -rpcwallet=watch getnewaddress")).toBe(
      await wallet.address(),
    );
    const descriptor = (await world.owner.get(`${wallet.path}/export?format=descriptor`)).trim();
    expect(await node.rpc("deriveaddresses", descriptor, 1)).toEqual([
      addresses,
      [change.address, expect.any(String)],
    ]);

    await shell.loseBelfry();
    await shell.follow("A key file in Core, without Belfry", { KEY: "backup" });
    await shell.follow("Recovering with Core alone");
    await expectRecovered(node);
  },
);

testWithElectrum("Electrum signs with a key made in it, and recovers alone", async () => {
  const node = await startNode();
  const start = await node.rpc("getblockcount");
  const { shell, pay } = await standardWallet(node, "Keys made in Electrum");
  await shell.follow("Taking a key out of Electrum", { KEY: "user" });
  await pay("Signing with Electrum");

  await shell.loseBelfry();
  await shell.follow("Taking a key out of Electrum", { KEY: "backup" });
  const [writeWallet, sweep] = commandsUnder("Recovering with Electrum alone");
  await shell.run(writeWallet);
  // Electrum is offline here, so it is handed the transactions that a server would find.
  for (let height = start + 1; height <= (await node.rpc("getblockcount")); height++) {
    const { tx } = await node.rpc("getblock", await node.rpc("getblockhash", height), 2);
    for (const { hex } of tx.slice(1))
      await shell.run(`electrum addtransaction ${hex} -w recovery.wallet`);
  }
  await node.rpc("sendrawtransaction", await shell.run(sweep));
  await expectRecovered(node);
});

testWithElectrum("Electrum signs with a key file, and shows the tower's addresses", async () => {
  const node = await startNode();
  const { world, wallet, shell, addresses, pay } = await standardWallet(node, "Keys made as files");
  await pay("Signing with Electrum");
  const watching = await world.owner.get(`${wallet.path}/export?format=electrum`);
  world.write("watch.wallet", JSON.stringify(watching));
  const shown = JSON.parse(await shell.run("electrum listaddresses --receiving -w watch.wallet"));
  expect([shown.slice(0, 2), shown.length]).toEqual([addresses, 120]);
});
