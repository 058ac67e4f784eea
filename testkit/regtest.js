// A real regtest node without a wallet. Its coins pay to OP_TRUE, so spending needs no keys.
// The benchmark uses this too, so it is plain JavaScript.
import { spawn } from "node:child_process";
import { randomInt } from "node:crypto";
import { once } from "node:events";
import { existsSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { basename, delimiter, join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { Block, crypto, Transaction } from "bitcoinjs-lib";

const OP_TRUE = Buffer.of(0x51);
const SCRIPT = Buffer.concat([Buffer.of(0, 32), crypto.sha256(OP_TRUE)]);
const DESCRIPTOR = `raw(${SCRIPT.toString("hex")})`;
const FEE = 20_000n;

export function onPath(name) {
  const folders = (process.env.PATH ?? "").split(delimiter);
  return folders.map((folder) => join(folder, name)).find((path) => existsSync(path));
}

export const NODE_PROGRAM = process.env.BITCOIND || onPath("bitcoind") || onPath("litecoind");

/** Below the range that the system hands out, or another test's server could get it before its user does. */
export async function freePort() {
  for (;;) {
    const port = randomInt(10_000, 32_000);
    const server = createServer().listen(port, "127.0.0.1");
    const [{ status }] = await Promise.allSettled([once(server, "listening")]);
    if (status === "rejected") continue;
    await new Promise((resolve) => server.close(resolve));
    return port;
  }
}

/** Spends one output of `from` into `outputs` equal ones. It signals replaceability. */
export function spend(from, { vout = 0, fee = FEE, outputs = 1 } = {}) {
  const tx = Object.assign(new Transaction(), { version: 2 });
  tx.setWitness(tx.addInput(from.tx.getHash(), vout, 0xfffffffd), [OP_TRUE]);
  const each = (from.tx.outs[vout].value - fee) / BigInt(outputs);
  for (let n = 0; n < outputs; n++) tx.addOutput(SCRIPT, each);
  return { tx, txid: tx.getId(), raw: Buffer.from(tx.toBuffer()) };
}

export class RegtestNode {
  folder = mkdtempSync(join(tmpdir(), "belfry-node-"));
  cookie = join(this.folder, "regtest", ".cookie");
  #coinbase = 0;
  #mined = 0;

  /** `flags` are added to the node's own. By default we are whitelisted. */
  constructor(flags = ["-whitelist=noban@127.0.0.1"]) {
    this.flags = flags;
  }

  /** The value of `--source` for this node. */
  source({ p2p = true, network = "regtest" } = {}) {
    const peer = p2p ? `&p2p=127.0.0.1:${this.p2pPort}` : "";
    return `${network}=node:http://127.0.0.1:${this.rpcPort}?cookie=${this.cookie}${peer}`;
  }

  get asPeer() {
    return `regtest=p2p:127.0.0.1:${this.p2pPort}`;
  }

  async start() {
    this.rpcPort ??= await freePort();
    this.p2pPort ??= await freePort();
    const litecoin = basename(NODE_PROGRAM).includes("litecoin");
    const flags = [
      ...["-regtest", "-server", "-disablewallet", "-printtoconsole=0", `-datadir=${this.folder}`],
      ...["-connect=0", "-dnsseed=0", "-discover=0", "-listen=1", "-listenonion=0"],
      ...[`-rpcport=${this.rpcPort}`, `-bind=127.0.0.1:${this.p2pPort}`],
      ...(litecoin
        ? [
            "-vbparams=mweb:0:0",
            "-mempoolreplacement=1",
            "-acceptnonstdtxn=0",
            "-dustrelayfee=0.00003",
          ]
        : ["-natpmp=0"]),
      ...this.flags,
    ];
    this.child = spawn(NODE_PROGRAM, flags, { stdio: ["ignore", "ignore", "inherit"] });
    this.exited = once(this.child, "exit");
    for (;;) {
      if (this.child.exitCode !== null) throw new Error(`${NODE_PROGRAM} did not start`);
      const height = await this.rpc("getblockcount").catch(() => undefined);
      if (height === 0) await this.mine(130);
      if (height !== undefined) return this;
      await setTimeout(50);
    }
  }

  async stop(signal = "SIGTERM") {
    this.child?.kill(signal);
    await this.exited;
  }

  async destroy() {
    await this.stop("SIGKILL");
    rmSync(this.folder, { recursive: true, force: true });
  }

  async rpc(method, ...params) {
    const { result, error } = await this.attempt(method, ...params);
    if (error) throw new Error(`${method}: ${error.message}`);
    return result;
  }

  async attempt(method, ...params) {
    const reply = await fetch(`http://127.0.0.1:${this.rpcPort}`, {
      method: "POST",
      headers: {
        authorization: `Basic ${btoa(readFileSync(this.cookie, "utf8"))}`,
        connection: "close",
      },
      body: JSON.stringify({ id: 0, method, params }),
    });
    const { result, error } = await reply.json();
    return { result, error };
  }

  /** Mines the mempool, and returns the hashes. */
  mine(count = 1) {
    return this.rpc("generatetodescriptor", count, DESCRIPTOR);
  }

  /** Mines one block with just these transactions. No two such blocks are alike. */
  async mineOnly(transactions = []) {
    const payee = `raw(6a04${(++this.#mined).toString(16).padStart(8, "0")})`;
    const hexes = transactions.map(({ raw }) => raw.toString("hex"));
    return (await this.rpc("generateblock", payee, hexes)).hash;
  }

  broadcast({ raw }) {
    return this.rpc("sendrawtransaction", raw.toString("hex"));
  }

  /** A mature coin that nothing has spent. */
  async coin() {
    const hash = await this.rpc("getblockhash", ++this.#coinbase);
    return { tx: Block.fromHex(await this.rpc("getblock", hash, 0)).transactions[0] };
  }

  /** A confirmed vault, whose triggers each pay more than the one before. */
  async newVault({ triggers = 5 } = {}) {
    const commitment = spend(await this.coin(), { outputs: 2 });
    await this.mineOnly([commitment]);
    const fees = Array.from({ length: triggers }, (_, n) => FEE * BigInt(n + 1));
    const all = fees.map((fee) => spend(commitment, { fee }));
    const unlisted = spend(commitment, { fee: FEE + 1n });
    return {
      vaultId: `02${commitment.txid}`,
      commitment,
      triggers: all,
      trigger: all[0],
      unlisted,
    };
  }
}
