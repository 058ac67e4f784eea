import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { encodeDeployData, encodeFunctionData, getAddress, numberToHex } from "viem";
import { onTestFinished } from "vitest";
import { claim } from "./api.ts";
import { TestClock } from "./clock.ts";
import { ROOT, testWith } from "./needs.ts";
import { Hook } from "./services.ts";
import { started } from "./stage.ts";
import { startTower } from "./tower.ts";

const BUILD = `anvil-${process.platform}-${process.arch === "x64" ? "amd64" : process.arch}`;
const ANVIL = join(ROOT, "node_modules/@foundry-rs", BUILD, "bin/anvil");

export const testWithAnvil = testWith(
  "a build of @foundry-rs/anvil for this machine",
  existsSync(ANVIL),
);

export const ETH = 10n ** 18n;

/** An address that anvil signs for, in lower case. */
export const account = (digit) => `0x${digit.repeat(40 / digit.length)}`;
export const [ALICE, BOB, CAROL, DEPLOYER] = ["a1", "b2", "c3", "d4"].map(account);
export const checksummed = getAddress;

const artifact = (name) =>
  JSON.parse(
    readFileSync(
      join(ROOT, `node_modules/@openzeppelin/contracts/build/contracts/${name}.json`),
      "utf8",
    ),
  );

/** A real EVM node. It mines only when told to, with timestamps from `clock`. */
class Anvil {
  #time = 0;

  constructor(url, clock) {
    Object.assign(this, { url, clock, source: `base=evm:${url}` });
  }

  async rpc(method, ...params) {
    const body = JSON.stringify({ jsonrpc: "2.0", id: 1, method, params });
    const reply = await fetch(this.url, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body,
    });
    const { result, error } = await reply.json();
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  }

  async height() {
    return Number(await this.rpc("eth_blockNumber"));
  }

  async mine(count = 1) {
    for (let n = 0; n < count; n++) {
      this.#time = Math.max(this.#time + 1, Math.ceil(this.clock.now() / 1000) + 1);
      await this.rpc("evm_mine", this.#time);
    }
  }

  /** Leaves it in the mempool. Returns its hash. */
  submit({ value = 0n, ...transaction }) {
    return this.rpc("eth_sendTransaction", {
      gas: "0x600000",
      gasPrice: "0x77359400",
      value: numberToHex(value),
      ...transaction,
    });
  }

  async send(transaction) {
    const hash = await this.submit(transaction);
    await this.mine();
    return hash;
  }

  pay = (from, to, value) => this.send({ from, to, value, gas: "0x10000" });

  /** One of OpenZeppelin's presets. `call` mines a call to it, and `data` only encodes one. */
  async deploy(name, ...args) {
    const { abi, bytecode } = artifact(name);
    const hash = await this.send({
      from: DEPLOYER,
      data: encodeDeployData({ abi, bytecode, args }),
    });
    const { contractAddress: address } = await this.rpc("eth_getTransactionReceipt", hash);
    const data = (functionName, ...given) => encodeFunctionData({ abi, functionName, args: given });
    const call = (from, ...what) => this.send({ from, to: address, data: data(...what) });
    return { address, data, call };
  }

  /** A token of which `holder` has a million. */
  token(holder, symbol = "TST") {
    return this.deploy("ERC20PresetFixedSupply", "Test", symbol, 1_000_000n * ETH, holder);
  }

  /** Returns what takes back all blocks from here on. The caller then mines a longer branch. */
  async forkPoint() {
    const snapshot = await this.rpc("evm_snapshot");
    return () => this.rpc("evm_revert", snapshot);
  }
}

export async function startAnvil(clock = Date, chainId = 8453) {
  const time = String(Math.floor(clock.now() / 1000));
  const flags = [
    "--host",
    "127.0.0.1",
    "--port",
    "0",
    "--no-mining",
    "--auto-impersonate",
    "--order",
    "fifo",
  ];
  const child = spawn(
    ANVIL,
    [...flags, "--gas-limit", "500000000", "--chain-id", String(chainId), "--timestamp", time],
    { stdio: ["ignore", "pipe", "inherit"] },
  );
  const exited = once(child, "exit");
  onTestFinished(() => child.kill("SIGKILL") && exited);
  const address = await new Promise((resolve, reject) => {
    createInterface(child.stdout).on(
      "line",
      (line) => line.startsWith("Listening on") && resolve(line.split(" ").at(-1)),
    );
    void exited.then(() => reject(new Error("anvil did not start")));
  });
  const anvil = new Anvil(`http://${address}`, clock);
  for (const owner of [ALICE, BOB, CAROL, DEPLOYER])
    await anvil.rpc("anvil_setBalance", owner, numberToHex(1000n * ETH));
  await anvil.mine();
  return anvil;
}

/** A tower on anvil, with an owner and a hook that hears all of their wallets. `sources` gets anvil. */
export async function towerOnAnvil({
  sources = (anvil) => [anvil.source],
  configure = () => ({}),
  ...options
} = {}) {
  const clock = new TestClock();
  const anvil = await startAnvil(clock);
  const [specs, config] = [await sources(anvil), await configure(anvil)];
  const world = await startTower({
    clock,
    sources: () => specs,
    settled: false,
    allowPrivateTargets: true,
    ...options,
    ...config,
  });
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.*"] });

  /** Waits until every block is scanned, and all that is due has been sent. */
  async function synced() {
    const { hash } = await anvil.rpc("eth_getBlockByNumber", "latest", false);
    const { db } = world.tower.store;
    await world.until(() =>
      db
        .selectFrom("blocks")
        .select("hash")
        .where("hash", "=", hash)
        .where("active", "=", 1)
        .where("scanned", "=", 1)
        .executeTakeFirst(),
    );
    await world.until(
      async () =>
        !(await db
          .selectFrom("messages")
          .select("id")
          .where("state", "=", "pending")
          .where("tries", "=", 0)
          .executeTakeFirst()),
    );
  }
  await synced();
  const read =
    (what) =>
    async (address, query = "") => {
      await synced();
      return (await owner.get(`wallets/${address}/${what}${query}`))[what];
    };
  return Object.assign(world, {
    anvil,
    owner,
    hook,
    synced,
    transactionsOf: read("transactions"),
    alertsOf: read("alerts"),
  });
}
