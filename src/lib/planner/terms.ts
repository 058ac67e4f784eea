import { isPointCompressed } from "tiny-secp256k1";
import { z } from "zod";
import { MAX_SATS } from "../bitcoin/consensus.ts";
import { RELAY_RATE } from "../bitcoin/fees.ts";
import { NETWORK_NAMES, type NetworkName } from "../bitcoin/networks.ts";
import { MAX_RELATIVE_DELAY } from "../bitcoin/timelocks.ts";
import { counted } from "../text.ts";
import { VaultError } from "./errors.ts";

/** The tree grows with the square of this. */
export const MAX_SHARDS = 200;

const MAX_FEE_RATE = 1000;

/** What an owner chooses. Delays are in blocks. */
export interface Choices {
  network: NetworkName;
  shards: number;
  /** How long the hot key must wait to spend the first shard, once the vault is opened. */
  delay: number;
  /** How much longer each further shard waits. */
  step: number;
  /** What every transaction pays by itself, in sat/vB. */
  feeRate: number;
  anchor: "p2a" | "p2wsh";
  /** What restricts the coins to the planned transactions: deleted signing keys, or BIP 119. */
  covenant: "keys" | "ctv";
}

/** With the funding's coin, these decide every transaction of a tree. Keys and scripts are in hex. */
export interface Terms extends Choices {
  amount: bigint;
  /** One for each shard. */
  hotKeys: string[];
  coldScript: string;
  ephemeralKeys: string[];
}

export const hex = z
  .string()
  .regex(/^([0-9a-f]{2})+$/i, "it must be hex")
  .toLowerCase();
export const txid = hex.length(64);

export const termsSchema = z.object({
  network: z.enum(NETWORK_NAMES),
  amount: z
    .string()
    .regex(/^\d{1,16}$/, "it must be a number of sats")
    .transform(BigInt),
  shards: z.number(),
  delay: z.number(),
  step: z.number(),
  feeRate: z.number(),
  anchor: z.enum(["p2a", "p2wsh"]),
  covenant: z.enum(["keys", "ctv"]),
  hotKeys: z.array(hex).max(MAX_SHARDS),
  coldScript: hex.max(68),
  ephemeralKeys: z.array(hex).max(2),
});

export function termsAsJson(terms: Terms): z.input<typeof termsSchema> {
  return { ...terms, amount: String(terms.amount) };
}

function check(condition: boolean, message: string): void {
  if (!condition) throw new VaultError(message);
}

export function checkChoices(choices: Choices): void {
  const { network, shards, delay, step, feeRate, anchor, covenant } = choices;
  const within = (value: number, most: number): boolean =>
    Number.isInteger(value) && value >= 1 && value <= most;
  check(NETWORK_NAMES.includes(network), `The network must be one of ${NETWORK_NAMES.join(", ")}.`);
  check(anchor === "p2a" || anchor === "p2wsh", "The anchor must be p2a or p2wsh.");
  check(covenant === "keys" || covenant === "ctv", "The covenant must be keys or ctv.");
  check(within(shards, MAX_SHARDS), `A vault has 1 to ${MAX_SHARDS} shards.`);
  const range = `1 to ${counted(MAX_RELATIVE_DELAY, "block")}, which is all that BIP 68 can count`;
  check(within(delay, MAX_RELATIVE_DELAY), `The delay must be ${range}.`);
  check(within(step, MAX_RELATIVE_DELAY), `The step must be ${range}.`);
  const last = delay + (shards - 1) * step;
  check(
    last <= MAX_RELATIVE_DELAY,
    `The last shard would wait ${counted(last, "block")}. A delay must be ${range}.`,
  );
  check(
    feeRate >= RELAY_RATE && feeRate <= MAX_FEE_RATE,
    `The fee rate must be ${RELAY_RATE} to ${MAX_FEE_RATE} sat/vB.`,
  );
  check(
    covenant !== "ctv" || network === "regtest",
    `OP_CHECKTEMPLATEVERIFY is not known to be enforced on ${network}, so anyone could take the coins. It is for regtest only.`,
  );
}

export function checkTerms(terms: Terms): void {
  const { amount, shards, covenant, hotKeys, ephemeralKeys } = terms;
  checkChoices(terms);
  check(amount > 0n && amount <= MAX_SATS, "The amount must be from 1 sat to 21 million bitcoins.");
  check(hotKeys.length === shards, "Each shard needs one hot key.");
  check(
    [...hotKeys, ...ephemeralKeys].every((key) => isPointCompressed(Buffer.from(key, "hex"))),
    "Every key must be a compressed public key: 66 hex digits, of a point on the curve.",
  );
  check(
    (covenant === "ctv") === (ephemeralKeys.length === 0),
    "A vault has ephemeral keys or OP_CHECKTEMPLATEVERIFY, and never both.",
  );
  check(
    new Set(ephemeralKeys.filter((key) => !hotKeys.includes(key))).size === ephemeralKeys.length,
    "An ephemeral key must differ from every other key.",
  );
}
