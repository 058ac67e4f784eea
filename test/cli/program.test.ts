import { readdirSync, readFileSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import { expect, test } from "vitest";
import { claim } from "../../testkit/api.ts";
import { eventually } from "../../testkit/clock.ts";
import { ROOT } from "../../testkit/needs.ts";
import { PROGRAM, programStage, runToEnd } from "../../testkit/program.ts";
import { tempFolder } from "../../testkit/stage.ts";
import { COLD } from "../../testkit/wallets.js";

function expectOneLine({ code, stderr }, pattern) {
  expect([code, stderr.trim().split("\n")]).toEqual([1, [expect.stringMatching(pattern)]]);
}

test("says where it is, rings, and keeps secrets out of its log and its files", async () => {
  const { chain, phone, esplora, expo, folder, base, serve } = await programStage();
  expo.accessToken = "expo-secret";
  esplora.intercept = ({ headers }, response) =>
    headers.authorization !== `Basic ${btoa("me:p@ssword")}` && response.writeHead(401).end();
  const source = `regtest=esplora:${esplora.url.replace("//", "//me:p%40ssword@")}/api/`;
  const tower = await serve([...base, "--source", source, "--expo-access-token", "expo-secret"], {
    env: { LOG_LEVEL: "DEBUG" },
  });
  const vault = await phone.watch(chain.newVault());
  chain.broadcast(vault.trigger);
  await phone.nextPush();
  expect(await tower.kill("SIGTERM")).toBe(0);

  const lines = tower.stdout
    .trim()
    .split("\n")
    .map((line) => JSON.parse(line));
  const said = lines.map(({ msg }) => msg).join("\n");
  for (const fact of [tower.url, "Network regtest", folder, "POST"]) expect(said).toContain(fact);
  expect(tower.stdout + tower.stderr).not.toMatch(/PushToken|ssword|expo-secret/);
  expect(statSync(join(folder, "secret.key")).mode & 0o777).toBe(0o600);
  for (const name of readdirSync(folder)) {
    expect(readFileSync(join(folder, name)).includes(phone.pushToken)).toBe(false);
  }
});

test("after a clean stop the database is whole without its WAL", async () => {
  const { chain, phone, folder, serve } = await programStage();
  const tower = await serve();
  const vaults = Array.from({ length: 100 }, () => chain.newVault({ triggers: 60 }));
  await phone.register(vaults);
  const last = await phone.watch(chain.newVault());
  expect(await tower.kill("SIGTERM")).toBe(0);
  rmSync(join(folder, "belfry.sqlite-wal"), { force: true });
  chain.mine([vaults[99].triggers[59], last.trigger]);
  await serve();
  await eventually(() => phone.pushes.length === 2);
});

test("a registration survives SIGKILL straight after its 200", async () => {
  const { chain, phone, serve } = await programStage();
  const tower = await serve();
  const vault = await phone.watch(chain.newVault());
  await tower.kill();
  chain.mine([vault.trigger]);
  chain.mineEmpty(20);
  await serve();
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test.each(["SIGKILL", "SIGTERM"])(
  "a push that %s cuts off is sent after the restart",
  async (signal) => {
    const { chain, phone, expo, esplora, serve } = await programStage();
    const tower = await serve();
    const vault = await phone.watch(chain.newVault());
    expo.intercept = () => true;
    chain.broadcast(vault.trigger);
    await eventually(() => expo.requests.length > 0);
    esplora.intercept = () => true;
    expect(await tower.kill(signal)).toBe(signal === "SIGTERM" ? 0 : null);
    expect(tower.stdout.includes("Stopped.")).toBe(signal === "SIGTERM");
    expo.intercept = undefined;
    await serve();
    expect((await phone.nextPush()).data).toMatchObject({
      txid: vault.trigger.txid,
      attemptCount: 1,
    });
  },
);

test("with no source in reach it stays up, registers, and says that it is blind", async () => {
  const { chain, phone, esplora, serve } = await programStage();
  await esplora.stop();
  const tower = await serve();
  await tower.printed(/Cannot see the regtest chain/);
  expect((await phone.register([chain.newVault()])).status).toBe(200);
});

test("every flag has a twin, a flag beats its twin, and data goes to ./db", async () => {
  const { chain, phone, esplora, expo, serve } = await programStage();
  const cwd = tempFolder();
  const env = {
    BELFRY_SOURCE: `regtest=esplora:${esplora.url}, tape=esplora:${esplora.url}`,
    BELFRY_EXPO_URL: expo.url,
    BELFRY_WITH_COMMITMENTS: "false",
    BELFRY_RATE_LIMIT: "nonsense",
    LOG_LEVEL: "error",
  };
  const tower = await serve(["--rate-limit", "0"], { env, cwd });
  await tower.printed(/Network tape/);
  const vault = await phone.watch(chain.newVault());
  chain.mine([vault.trigger]);
  await phone.nextPush();
  expect(readdirSync(join(cwd, "db"))).toContain("belfry.sqlite");
  expect(tower.stdout).not.toContain("Watching");
});

test.each([
  [["--prot", "1"], /unknown option '--prot'.*--port/],
  [["--port", "http"], /Bad --port: .*0 to 65535/],
  [["--port"], /--port.*missing/],
  [["--db-folder", ""], /Bad --db-folder/],
  [["--rate-limit", "-1"], /Bad --rate-limit/],
  [["--trust-proxy", "somebody"], /Bad --trust-proxy/],
  [["--expo-url", "expo"], /Bad --expo-url/],
  [
    ["--enable-regtest", "ftp://me:hunter2@127.0.0.1"],
    /Bad --enable-regtest: it needs a valid URL/,
  ],
  [["--source", "http://127.0.0.1"], /<network>=<kind>:<url>/],
  [["--source", "dogecoin=esplora:http://127.0.0.1"], /"dogecoin" is not a network/],
  [["--source", "bitcoin=zmq:tcp://127.0.0.1:28332"], /"zmq" is not a kind/],
  [["--source", "bitcoin=electrum:http://127.0.0.1"], /as ssl:\/\/host:50002 or tcp:/],
  [["--source", "regtest=node:http://127.0.0.1?p2p=127.0.0.1"], /p2p must be <host>:<port>/],
  [["--source", "regtest=node:http://127.0.0.1?cokie=x"], /not "cokie"/],
  [["--source", "bitcoin=evm:http://127.0.0.1"], /a Bitcoin network, not an EVM chain/],
  [["--billing-address", `0x${"1".repeat(40)}`], /add --source base=evm:/],
  [["--billing-address", `0x${"aB".repeat(20)}`], /Bad --billing-address: .*wrong checksum/],
  [["--billing-eth-price", "3,000"], /Bad --billing-eth-price/],
  [["--proxy", "http://127.0.0.1:9050"], /Bad --proxy/],
  [["--database", "mysql://me:hunter2@127.0.0.1"], /Bad --database/],
  [["--expo-token=hunter2"], /unknown option/],
  [["serv"], /"serv" is not a command/],
  [[], /Every network is off/],
])("%j gives one clear line", async (args, pattern) => {
  const { flags } = await programStage();
  const result = await runToEnd(args.length > 0 ? [...flags, ...args] : []);
  expectOneLine(result, pattern);
  expect(result.stderr).not.toContain("hunter2");
});

test("a busy port, a folder in use and an unwritable folder each give one clear line", async () => {
  const { flags, folder, serve } = await programStage();
  const { port } = await serve();
  const busy = await runToEnd([...flags, "--db-folder", tempFolder(), "--port", port]);
  expectOneLine(busy, new RegExp(`port ${port} .*in use`));
  expectOneLine(await runToEnd(flags), /in use by another Belfry/);
  const underFile = join(folder, "secret.key", "db");
  expectOneLine(await runToEnd([...flags, "--db-folder", underFile]), /Cannot write to the folder/);
});

test("a missing or wrong secret key is refused, and the right one still works", async () => {
  const { chain, phone, flags, folder, serve } = await programStage();
  const tower = await serve();
  const vault = await phone.watch(chain.newVault());
  await tower.kill();
  const path = join(folder, "secret.key");
  const key = readFileSync(path, "utf8");
  writeFileSync(path, "ab".repeat(32));
  expectOneLine(await runToEnd(flags), /is not the secret key/);
  rmSync(path);
  expectOneLine(await runToEnd(flags), /secret key .* is missing/);
  await serve(flags, { env: { BELFRY_SECRET_KEY: key } });
  chain.broadcast(vault.trigger);
  await phone.nextPush();
});

test("data from a newer Belfry is refused untouched", async () => {
  const { flags, folder, serve } = await programStage();
  await (await serve()).kill("SIGTERM");
  const path = join(folder, "belfry.sqlite");
  const db = new DatabaseSync(path);
  db.exec("update settings set value = '999' where name = 'schema'");
  db.close();
  const before = readFileSync(path);
  expectOneLine(await runToEnd(flags), /newer Belfry/);
  expect(readFileSync(path).equals(before)).toBe(true);
});

test("--version matches the package, and the docs name every flag in --help", async () => {
  const { version } = JSON.parse(readFileSync(join(ROOT, "package.json"), "utf8"));
  expect((await runToEnd(["--version"])).stdout.trim()).toBe(version);
  const { code, stdout } = await runToEnd(["--help"]);
  const docs = readFileSync(join(ROOT, "docs/options.md"), "utf8");
  const flags = stdout.match(/--[a-z-]+/g);
  expect([code, flags.length > 10]).toEqual([0, true]);
  expect(flags.filter((flag) => !docs.includes(flag))).toEqual([]);
});

test("status finds the tower on its folder, and says how it is", async () => {
  const { esplora, folder, serve } = await programStage();
  const status = () => runToEnd(["status", "--db-folder", folder]);
  expectOneLine(await status(), /No tower has run on/);
  const tower = await serve();
  await tower.printed(/Watching regtest/);
  expect(await status()).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/is ok.*regtest: ok.*block 10 of 10/s),
  });
  await esplora.stop();
  await tower.printed(/Cannot see/);
  expect(await runToEnd(["status", tower.url])).toMatchObject({
    code: 1,
    stdout: expect.stringMatching(/DEGRADED.*Cannot see the regtest chain/s),
  });
  await tower.kill();
  expectOneLine(await runToEnd(["status", "--port", tower.port]), /Is it running/);
});

test("the demo tells its story", async () => {
  const { code, stdout } = await runToEnd(["demo", "--exit"]);
  expect(stdout).toMatch(
    /The vault.*The theft.*rings \d+ ms later.*from 1 to 0.*coins are rescued in block/s,
  );
  expect(code).toBe(0);
});

test("a tower without an EVM source does not load viem, and one with it does", async () => {
  const { flags, serve, folder, esplora } = await programStage();
  const hooks = `export function resolve(name, context, next) {
    if (name === "viem") process._rawDebug("loading viem");
    return next(name, context);
  }`;
  const spy = join(folder, "spy.mjs");
  const url = `data:text/javascript,${encodeURIComponent(hooks)}`;
  writeFileSync(spy, `import { register } from "node:module"; register(${JSON.stringify(url)});`);
  const options = { command: [PROGRAM[0], "--import", spy, PROGRAM[1]] };
  const plain = await serve(flags, options);
  const owner = await claim(plain, (await plain.printed(/http\S+#setup=\w+/))[0]);
  const { id } = await owner.post("wallets", { address: COLD.descriptor });
  for (const part of ["transactions", "balances", "export"])
    await owner.get(`wallets/${id}/${part}`);
  await plain.kill("SIGTERM");
  expect(plain.stderr).toBe("");
  const mixed = await serve([...flags, "--source", `base=evm:${esplora.url}`], options);
  await eventually(() => mixed.stderr.includes("loading viem"));
});
