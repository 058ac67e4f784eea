import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { script, Transaction } from "bitcoinjs-lib";
import { expect } from "vitest";
import { parseWhole } from "../src/lib/bitcoin/transaction.ts";
import {
  createVault,
  finaliseFunding,
  finaliseSpend,
  spendPsbt,
  writeGuardFile,
} from "../src/lib/planner/index.ts";
import { launch } from "./program.ts";
import { tempFolder } from "./stage.ts";
import { coinOf, HOT, optionsOf, PAYER, THIEF } from "./wallets.js";

/** The hot key's spend of a shard, made as a thief with a copy of the store would. */
export async function hotSpend(vault, coin, to = THIEF.address) {
  const { psbt } = await spendPsbt(vault, { coins: [coin], to });
  return finaliseSpend(vault, [HOT.sign(psbt)]);
}

/** Flips a bit in the first signature of a transaction, however long that signature has come out. */
export function withBadSignature(hex) {
  const tx = Transaction.fromHex(hex);
  tx.ins[0].witness.find((item) => script.isCanonicalScriptSignature(item))[12] ^= 1;
  return tx.toHex();
}

/** A vault that is funded on the practice chain. `tx` gives a planned transaction by its name. */
export async function practiceVault(chain, changes = {}) {
  const coin = chain.pay(PAYER.script, 10_000_000n);
  const { vault, burns } = await createVault(optionsOf({ funding: coinOf(coin.txid), ...changes }));
  chain.mine([coin, finaliseFunding(vault, [PAYER.sign(vault.funding.psbt)])]);
  return {
    vault,
    file: (expected = []) => Buffer.from(writeGuardFile(vault, expected)),
    tx: (name) =>
      parseWhole((vault.tree.step(name) ?? burns.find((burn) => burn.name === name)).raw),
    hotSpend: (name, to = undefined) => hotSpend(vault, name, to),
  };
}

/** A folder in which `belfry vault` runs. `env` may be added to later. */
export function vaultFolder(env = {}) {
  const path = tempFolder();
  const start = (...args) => launch(["vault", ...args], { cwd: path, env });
  async function attempt(args, input = "") {
    const run = start(...args);
    run.child.stdin.end(input);
    return { code: await run.ended, stdout: run.stdout, stderr: run.stderr };
  }
  return {
    ...{ path, env, start, attempt },
    at: (name) => join(path, name),
    put(name, content) {
      writeFileSync(join(path, name), content);
      return name;
    },
    /** Runs a command that has to succeed, and returns what it printed. */
    async ok(...args) {
      const { code, stdout, stderr } = await attempt(args);
      expect(code, stderr).toBe(0);
      return stdout;
    },
    /** Runs one that has to fail, and returns its complaint. */
    async refused(...args) {
      const { code, stderr } = await attempt(args);
      expect(code).toBe(1);
      return /^belfry: (.*)\n$/m.exec(stderr)[1];
    },
  };
}

/** The flags of `vault init`, from an object. */
export function initFlags(changes = {}) {
  const { funding, ...usual } = optionsOf();
  const [{ txid, vout, sats, address }] = funding.coins;
  const all = { ...usual, coin: `${txid}:${vout}:${sats}:${address}`, ...changes };
  return Object.entries(all).flatMap(([flag, given]) =>
    [given ?? []]
      .flat()
      .flatMap((value) => (value === true ? [`--${flag}`] : [`--${flag}`, String(value)])),
  );
}
