import { z } from "zod";
import { expecting, sats } from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { fromHex, type Hash, normalizeTxid } from "../../lib/bitcoin/bytes.ts";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { NETWORK_NAMES, type NetworkName } from "../../lib/bitcoin/networks.ts";
import {
  type Outpoint,
  parseWhole,
  splitOutpoint,
  type WholeTx,
} from "../../lib/bitcoin/transaction.ts";
import { reasonOf } from "../../lib/errors.ts";
import { type Rung, rungOf } from "./ladder.ts";

const MOST_TRIGGERS = 1000;
const MOST_RUNGS = 1000;
const MOST_RESCUES = 20_000;

export const RESCUE_FILE_VERSION = "rewbtc_rescue_v0";

export interface Ladder {
  trigger: Hash;
  /** The trigger's output that every rung spends. */
  coin: Outpoint;
  rungs: Rung[];
}

export interface RescueFile {
  network: NetworkName;
  ladders: Ladder[];
}

const fileSchema = z.object(
  {
    version: z.literal(
      RESCUE_FILE_VERSION,
      expecting(`${RESCUE_FILE_VERSION}. Is this the file that Delegate exports?`),
    ),
    networkId: z
      .string(expecting("a string"))
      .trim()
      .toLowerCase()
      .pipe(z.enum(NETWORK_NAMES, expecting(`one of ${NETWORK_NAMES.join(", ").toUpperCase()}`))),
    rescueTxMap: z.record(z.string(), z.unknown(), expecting("an object")),
  },
  "must be a JSON object",
);

const rungsSchema = z
  .custom<unknown[]>(Array.isArray, "must be an array")
  .refine(
    (rungs) => rungs.length > 0 && rungs.length <= MOST_RUNGS,
    `must hold 1 to ${MOST_RUNGS} rescues`,
  )
  .pipe(
    z.array(z.object({ txHex: z.string(expecting("a string")), fee: sats }, "must be an object")),
  );

function checked<T>(schema: z.ZodType<T>, given: unknown, field: string): T {
  const { data, error } = schema.safeParse(given);
  if (!error) return data;
  const { path = [], message } = error.issues[0] ?? {};
  const steps = path.map((step) => (typeof step === "number" ? `[${step}]` : `.${String(step)}`));
  throw new Refusal(400, `${(field + steps.join("")).replace(/^\./, "") || "file"}: ${message}`);
}

function readRescue(hex: string, field: string): WholeTx {
  let rescue: WholeTx;
  try {
    rescue = parseWhole(fromHex(hex.trim()));
  } catch (error) {
    throw new Refusal(400, `${field}: is not a transaction (${reasonOf(error)})`);
  }
  if (rescue.outputs.length === 0) throw new Refusal(400, `${field}: pays nobody`);
  // Whoever relays a signature that is not in a witness can change the txid.
  if (rescue.witnesses.flat().length === 0)
    throw new Refusal(400, `${field}: is not signed, or not segwit`);
  return rescue;
}

/**
 * The file holds no trigger, so the coin's value is known only from a stated fee. The first
 * rescue's settles it, and the other fees follow from their outputs.
 */
function readLadder(trigger: Hash, given: unknown): Ladder {
  const place = `rescueTxMap.${trigger}`;
  let first: { coin: Outpoint; value: bigint } | undefined;
  const rungs = new Map<Hash, Rung>();
  for (const [n, { txHex, fee }] of checked(rungsSchema, given, place).entries()) {
    const field = `${place}[${n}].txHex`;
    const rescue = readRescue(txHex, field);
    const coins = rescue.spends.filter((point) => splitOutpoint(point).txid === trigger);
    if (!coins[0]) throw new Refusal(400, `${field}: does not spend its trigger`);
    const { coin, value } = first ?? { coin: coins[0], value: totalOf(rescue.outputs) + fee };
    first = { coin, value };
    if (!coins.some((one) => one.equals(coin))) {
      throw new Refusal(
        400,
        `${field}: spends another output of the trigger than the first rescue`,
      );
    }
    if (totalOf(rescue.outputs) > value) {
      throw new Refusal(400, `${field}: pays out more than the first rescue's fee says is there`);
    }
    rungs.set(rescue.txid, rungOf(rescue, value - totalOf(rescue.outputs)));
  }
  return {
    trigger,
    coin: first?.coin as Outpoint,
    rungs: [...rungs.values()].sort((a, b) => Number(a.fee - b.fee)),
  };
}

/** Reads what the Rewind app exports. Throws a `Refusal` that names the fault. */
export function readRescueFile(json: unknown): RescueFile {
  const { networkId, rescueTxMap } = checked(fileSchema, json, "");
  const entries = Object.entries(rescueTxMap);
  if (entries.length === 0 || entries.length > MOST_TRIGGERS) {
    throw new Refusal(400, `rescueTxMap: must hold 1 to ${MOST_TRIGGERS} triggers`);
  }
  const ladders = new Map<Hash, Ladder>();
  let rescues = 0;
  for (const [key, given] of entries) {
    const trigger = normalizeTxid(key);
    if (!trigger) throw new Refusal(400, "rescueTxMap: each key must be a txid of 64 hex digits");
    if (ladders.has(trigger)) throw new Refusal(400, `rescueTxMap: lists ${trigger} twice`);
    const ladder = readLadder(trigger, given);
    ladders.set(trigger, ladder);
    rescues += ladder.rungs.length;
    if (rescues > MOST_RESCUES)
      throw new Refusal(400, `rescueTxMap: must hold at most ${MOST_RESCUES} rescues`);
  }
  return { network: networkId, ladders: [...ladders.values()] };
}
