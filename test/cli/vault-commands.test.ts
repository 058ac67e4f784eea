// `belfry vault`, as built, on the practice chain.
import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, readdirSync, readFileSync, statSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { createVault, outlineOf, positionOf, toSvg } from "../../src/lib/planner/index.ts";
import { claim } from "../../testkit/api.ts";
import { eventually } from "../../testkit/clock.ts";
import { ElectrumServer } from "../../testkit/electrum-server.js";
import { DATA, ROOT, testWithData } from "../../testkit/needs.ts";
import { PracticePeer } from "../../testkit/practice-peer.js";
import { programStage } from "../../testkit/program.ts";
import { initFlags, vaultFolder } from "../../testkit/sharded.ts";
import { answering, started } from "../../testkit/stage.ts";
import { COLD, coinOf, HOT, optionsOf, PAYER, THIEF } from "../../testkit/wallets.js";

async function fundedFolder(changes = {}) {
  const stage = await programStage();
  const { chain, esplora } = stage;
  const folder = vaultFolder({ BELFRY_SOURCE: `regtest=esplora:${esplora.url}` });
  const coin = chain.pay(PAYER.script, 10_000_000n);
  chain.mine([coin]);
  await folder.ok(
    "init",
    ...initFlags({ coin: `${coin.txid}:0:0.1btc:${PAYER.address}`, ...changes }),
  );
  expect(await folder.ok("info")).toContain("has not been funded");
  const signed = folder.put(
    "signed.psbt",
    PAYER.sign(readFileSync(folder.at("funding.psbt"), "utf8")),
  );
  await folder.ok("broadcast", "funding", "--signed", signed, "--yes");
  chain.mine();
  return { ...stage, ...folder };
}

test("init writes private files, asks no source, and never overwrites", async () => {
  const { esplora } = await programStage();
  const { path, at, put, attempt, refused } = vaultFolder({
    BELFRY_SOURCE: `regtest=esplora:${esplora.url}`,
  });
  expect(await refused("info")).toMatch(/no vault in this folder/);
  expect(await refused("init", ...initFlags({ delay: 70_000 }))).toMatch(/BIP 68/);
  expect(await refused("init", ...initFlags({ amount: "0.05" }))).toMatch(/^Bad --amount/);
  expect(await refused("init", ...initFlags({ hot: "absent.txt" }))).toMatch(
    /Cannot read absent.txt/,
  );
  expect(await refused("init", ...initFlags({ network: "bitcoin" }))).toMatch(/--allow-mainnet/);
  expect(readdirSync(path)).toEqual([]);

  const cold = put("cold.txt", Buffer.from(`\uFEFF${COLD.descriptor}\r\n`, "utf16le"));
  const flags = initFlags({
    cold,
    amount: "5,000,000",
    change: PAYER.address,
    burns: true,
    dice: true,
  });
  const { stdout, stderr } = await attempt(["init", ...flags], "3 1 4 1 5\n");
  expect(stdout).toMatch(
    new RegExp(`5,000,000 sats in 3 shards.*${COLD.address}.*18 transactions`, "s"),
  );
  expect(stderr).toMatch(
    /Signing +\[#+\] 100%.*Verifying.*Warning: burns.json was written. Each burn destroys/s,
  );
  const files = ["burns.json", "funding.psbt", "vault-store.json", "vaultfile"];
  expect(readdirSync(path).sort()).toEqual([cold, ...files].sort());
  expect(files.map((name) => statSync(at(name)).mode & 0o777)).toEqual(files.map(() => 0o600));
  expect(esplora.requests).toEqual([]);

  const store = readFileSync(at("vault-store.json"));
  expect(await refused("init", ...initFlags())).toMatch(/has a vaultfile already/);
  expect(readFileSync(at("vault-store.json"))).toEqual(store);
  expect(await vaultFolder().ok("verify", at("vault-store.json"))).toMatch(
    /exactly the 18 transactions/,
  );
  put("vaultfile", JSON.stringify({ format: "belfry-vaultfile", version: 2 }));
  expect(await refused("info")).toMatch(/newer Belfry/);
});

test("of two inits at once, one makes the vault", async () => {
  const { attempt, ok } = vaultFolder();
  const runs = await Promise.all([1, 2].map(() => attempt(["init", ...initFlags()])));
  expect(runs.map(({ code }) => code).sort()).toEqual([0, 1]);
  const [funding] = JSON.parse(await ok("info", "--json", "--offline")).transactions;
  expect(runs.find(({ code }) => code === 0).stdout).toContain(funding.txid);
});

test("two machines make a vault, and there is nothing to fund until both have signed", async () => {
  const [first, second] = [vaultFolder(), vaultFolder()];
  const cosigner = second.start("cosign");
  const [, key] = await cosigner.printed(/--cosigner (\w{66})/);
  await first.ok("init", ...initFlags({ cosigner: key }));
  expect(readdirSync(first.path).sort()).toEqual([
    "cosign-request.json",
    "vault-pending.json",
    "vaultfile",
  ]);
  expect(await first.refused("info")).toMatch(/awaits its cosigner/);
  expect(await first.refused("finish", "cosign-request.json")).toMatch(/not a belfry-cosign-reply/);

  cosigner.child.stdin.write(`mistyped.json\n${first.at("cosign-request.json")}\n`);
  await cosigner.printed(new RegExp(COLD.address));
  expect(readdirSync(second.path)).toEqual([]);
  cosigner.child.stdin.write("y\n");
  expect([await cosigner.ended, cosigner.stderr]).toEqual([
    0,
    expect.stringContaining("Cannot read mistyped.json"),
  ]);
  expect(await first.ok("finish", second.at("cosign-reply.json"))).toMatch(/2 ephemeral keys/);
  expect(readdirSync(first.path).sort()).toEqual(["funding.psbt", "vault-store.json", "vaultfile"]);
});

test("info, broadcast and spend follow the coins, and say when something is too early", async () => {
  const { chain, esplora, ok, attempt, refused, put, at } = await fundedFolder();
  expect(await ok("info")).toMatch(
    /vault-1 +9,999,390 sats +in the vault; 1 confirmation.*broadcast cold +now.*broadcast release +now/s,
  );
  for (const input of ["n\n", ""]) {
    expect(await attempt(["broadcast", "release"], input)).toMatchObject({
      code: 1,
      stdout: expect.stringMatching(/releases .* and re-vaults/),
    });
  }
  expect(chain.mempool.size).toBe(0);
  expect((await attempt(["broadcast", "release"], "y\n")).code).toBe(0);
  chain.mine();
  expect(await refused("broadcast", "release")).toMatch(
    /No node takes vault-2\/release for another 7 blocks/,
  );
  expect(await refused("broadcast", "vault-1/release")).toMatch(/sent already/);
  expect(await refused("broadcast", "vault-1/split")).toMatch(/is not there/);
  expect(await refused("broadcast", "relese")).toMatch(/nothing named "relese"/);
  expect(await refused("spend", "shard-1", "--to", THIEF.address)).toMatch(
    /not ripe for another 11 blocks/,
  );

  chain.mineEmpty(11);
  const { coins, next, transactions } = JSON.parse(await ok("info", "--json"));
  expect(coins).toMatchObject([
    { name: "release-1/shard-1", ripeIn: 0, confirmations: 12 },
    { name: "vault-2" },
  ]);
  expect(next.map(({ inBlocks }) => inBlocks)).toEqual([0, 0, 0, 0]);
  expect(new Set(transactions.map(({ txid }) => txid)).size).toBe(19);
  await ok("spend", "shard-1", "--to", THIEF.address, "-o", "spend.psbt");
  expect(
    await refused("spend", "shard-1", "--to", THIEF.address, "-o", "vault-store.json"),
  ).toMatch(/not overwritten/);
  const signed = put(
    "spend.bin",
    Buffer.from(HOT.sign(readFileSync(at("spend.psbt"), "utf8")), "base64"),
  );
  await ok("spend", "--signed", signed, "--broadcast", "-y");
  await ok("broadcast", next.find(({ name }) => name === "vault-2/split").txid, "-y");
  expect(await ok("broadcast", "cold", "-y")).toMatch(/Sent split-2\/sweep/);
  chain.mine();
  expect(await ok("info")).toMatch(
    /split-2\/sweep .* in cold storage.*release-1\/shard-1 .* spent by \w{64}.*spend cold/s,
  );
  expect(await ok("graph", "--format", "dot")).toMatch(/"sweep to cold\\n[\d,]+ sats" class=live/);

  esplora.intercept = answering(/outspends/, 500);
  expect(await refused("info")).toMatch(/Cannot see the chain .*HTTP 500/);
  expect(await ok("info", "--offline")).toMatch(/was not asked/);
});

test("when a source's reply is lost, a second try moves nothing more", async () => {
  const { chain, esplora, ok, refused, put } = await fundedFolder();
  async function withReplyLost(...args) {
    esplora.intercept = async (request, response) => {
      if (request.method !== "POST") return false;
      await esplora.answer(request);
      return response.destroy();
    };
    const complaint = await refused(...args, "-y");
    esplora.intercept = undefined;
    const [txid] = chain.mempool.keys();
    expect(complaint).toContain(`It may have gone out all the same, as ${txid}`);
    return { txid, complaint };
  }
  const release = await withReplyLost("broadcast", "release");
  expect(release.complaint).toContain("give its whole name, vault-1/release");
  expect(await ok("broadcast", "vault-1/release", "-y")).toContain(release.txid);
  chain.mine();
  chain.mineEmpty(11);
  expect(await refused("broadcast", "vault-1/release", "-y")).toMatch(/sent already/);

  const signed = put("signed.psbt", HOT.sign(await ok("spend", "shard-1", "--to", THIEF.address)));
  const spend = ["spend", "--signed", signed, "--broadcast"];
  const { txid } = await withReplyLost(...spend);
  expect(await ok(...spend, "-y")).toContain(txid);
  chain.mine();
  expect(await refused(...spend, "-y")).toMatch(/sent already/);
  expect(chain.mempool.size).toBe(0);
});

test("with only an Electrum server, the coins are followed and moved, however long a history is", async () => {
  const { chain, esplora, env, ok } = await fundedFolder();
  const server = await started(new ElectrumServer({ chain, relay: esplora.relay }));
  env.BELFRY_SOURCE = server.source;
  expect(await ok("info")).toMatch(/vault-1 +9,999,390 sats +in the vault; 1 confirmation/);
  await ok("broadcast", "release", "-y");
  chain.mine();
  expect(await ok("broadcast", "cold", "-y")).toMatch(/Sent split-2\/sweep|Sent vault-2\/cold/);
  chain.mine();
  expect(await ok("info")).toMatch(/in cold storage/);

  server.longestHistory = 1;
  expect(await ok("info")).toMatch(/vault-1 +9,999,390 sats +spent/);
});

test("peers are not taken to say that a vault is empty, but they carry its push to cold", async () => {
  const { chain, esplora, env, ok, refused } = await fundedFolder();
  const peer = await started(new PracticePeer({ chain, relay: esplora.relay }));
  env.BELFRY_SOURCE = peer.source;
  expect(await refused("info")).toMatch(/p2p: it cannot be asked where coins are/);
  expect(await ok("broadcast", "vault-1/cold", "-y")).toMatch(/Sent vault-1\/cold/);
  expect(chain.mempool.size).toBe(1);
  const both = ["--source", peer.source, "--source", `regtest=esplora:${esplora.url}`];
  expect(await ok("info", ...both)).toMatch(/vault-1\/cold/);
});

test("a burn takes its whole name and a typed word", async () => {
  const { chain, attempt, refused } = await fundedFolder({ burns: true });
  expect(await refused("broadcast", "burn", "--yes")).toMatch(/nothing named/);
  expect(await attempt(["broadcast", "vault-1/burn"], "y\n")).toMatchObject({
    code: 1,
    stdout: expect.stringContaining("destroys"),
  });
  expect([
    (await attempt(["broadcast", "vault-1/burn"], "burn\n")).code,
    chain.mempool.size,
  ]).toEqual([0, 1]);
});

test("a watched vault is opened only once its tower knows, but can always go to cold", async () => {
  const { chain, serve, env, ok, refused, attempt, at } = await fundedFolder();
  await ok("broadcast", "release", "-y");
  chain.mine();
  chain.mineEmpty(12);
  const run = await serve();
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  expect(await refused("watch", "--tower", run.url)).toMatch(/needs an API key/);
  env.BELFRY_API_KEY = owner.apiKey;
  expect(await ok("watch", "--tower", run.url, "--name", "Savings")).toMatch(
    /“Savings” on regtest, is guarded\./,
  );
  expect(await ok("watch", "--budget", "7000")).toMatch(/guarded already.*7,000 sats/s);
  expect(readFileSync(at("vault-journal.json"), "utf8")).not.toContain(owner.apiKey);
  const tree = () => owner.get("trees/1");
  await eventually(async () => (await tree()).balances.shard !== "0");

  await ok("spend", "shard-1", "--to", THIEF.address);
  await ok("announce", "vault-2/split", "--hours", "2");
  expect(await tree()).toMatchObject({ status: "armed", announced: { length: 2 } });
  await run.kill();
  expect(await refused("broadcast", "release", "-y")).toMatch(
    /tower was not told.*Nothing was sent/,
  );
  expect(chain.mempool.size).toBe(0);
  expect(await attempt(["broadcast", "cold", "-y"])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("Warning: The tower was not told"),
  });
  expect(chain.mempool.size).toBe(2);
});

test("a tree of 100 shards is drawn small enough to read, wherever its coins are", async () => {
  const { tree } = (
    await createVault(
      optionsOf({ shards: 100, covenant: "ctv", funding: coinOf(undefined, 10n ** 9n) }),
    )
  ).vault;
  const shards = Array.from({ length: 40 }, (_, n) => `split-1/shard-${n + 1}/cold`);
  for (const [names, live] of [
    [[], ["vault-1"]],
    [["vault-1/split"], ["shard 1", "shards 2 to 100"]],
    [shards, ["to cold", "each to cold", "shard 41", "shards 42 to 100"]],
  ]) {
    const moves = names.map((name) => ({ ...tree.step(name), depth: 1 }));
    const svg = await toSvg(outlineOf(tree, positionOf(tree, moves)));
    // From top to bottom. The order in the file is Graphviz's own.
    const drawn = [...svg.matchAll(/class="node live">.*?<text[^>]* y="([-\d.]+)"[^>]*>([^<]+)/gs)];
    const titles = drawn.sort((a, b) => a[1] - b[1]).map(([, , title]) => title);
    expect(titles.map((title) => title.replace("&#45;", "-"))).toEqual(live);
    expect(Math.max(.../width="(\d+)pt" height="(\d+)pt"/.exec(svg).slice(1))).toBeLessThan(1100);
  }
});

testWithData("info, verify and graph read python-vaults' store", async () => {
  const { at, ok, attempt, refused } = vaultFolder();
  const sample = join(DATA, "vaults/transaction-store.001.json");
  symlinkSync(sample, at("transaction-store.json"));
  expect(await attempt(["verify"])).toMatchObject({
    code: 0,
    stdout: expect.stringContaining("60 transactions"),
    stderr: expect.stringContaining("pay no fee"),
  });
  expect(await ok("info", sample)).toMatch(
    /625,000,000 sats in 5 shards.*broadcast split +in 144 blocks/s,
  );
  expect(JSON.parse(await ok("info", "--json", "--offline")).transactions).toHaveLength(61);
  expect(await ok("graph", "--all")).toMatch(/<svg.*vault&#45;5.*burn/s);
  expect(await refused("broadcast", "cold")).toMatch(/can only be read/);
  expect(await refused("init", ...initFlags())).toMatch(/has a transaction-store.json already/);
});

test("another package imports the library, with its types", () => {
  const { path, at, put } = vaultFolder();
  mkdirSync(at("node_modules"));
  symlinkSync(ROOT, at("node_modules/belfry-watchtower"));
  copyFileSync(join(ROOT, "test/fixtures/vault-1/one-key/vault-store.json"), at("store.json"));
  const program = (type) =>
    put(
      "main.mts",
      `import { readFileSync } from "node:fs";
      import { readStore } from "belfry-watchtower/vault";
      const sats: ${type} = (await readStore(readFileSync("store.json"))).tree.root.sats;
      console.log(String(sats));`,
    );
  const node = (...args) => execFileSync(process.execPath, args, { cwd: path, encoding: "utf8" });
  const types = [
    "--typeRoots",
    join(ROOT, "node_modules/@types"),
    "--types",
    "node",
    "--skipLibCheck",
  ];
  const compile = (file) =>
    node(
      join(ROOT, "node_modules/typescript/bin/tsc"),
      "--module",
      "nodenext",
      "--target",
      "es2023",
      ...types,
      file,
    );
  expect(() => compile(program("string"))).toThrow();
  compile(program("bigint"));
  expect(node("main.mjs")).toBe("9999390\n");
});
