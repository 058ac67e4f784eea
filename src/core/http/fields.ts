import { z } from "zod";
import { MAX_SATS } from "../../lib/bitcoin/consensus.ts";
import { NETWORK_NAMES, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import { addressFault, type Hex } from "../../lib/evm/addresses.ts";
import { storable } from "../../lib/text.ts";
import { Refusal } from "./refusal.ts";

/** Makes a schema's complaint complete a sentence that begins with the field's name. */
export const expecting = (what: string) => ({
  error: ({ input }: { input?: unknown }) =>
    input === undefined ? "is missing" : `must be ${what}`,
});

/** A JSON body. A field that we do not know is refused: it may be a misspelt restriction. */
export function bodyOf<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? `has a field that is not known: ${issue.keys[0]?.slice(0, 50)}`
        : "must be a JSON object",
  });
}

export function text(longest: number) {
  return z
    .string(expecting("a string"))
    .trim()
    .min(1, "must not be empty")
    .max(longest, `must be at most ${longest} characters`)
    .overwrite(storable);
}

/** A name that may be left out. An empty one is none. */
export const labelField = z
  .string(expecting("a string"))
  .trim()
  .max(200, "must be at most 200 characters")
  // A label goes out in messages, and a list of wallets may have their keys in its second column.
  .refine(
    (given) => !holdsPrivateKey(given) && !/[0-9a-f]{64}/i.test(given),
    "looks like a private key",
  )
  .overwrite(storable)
  .transform((given) => given || null)
  .nullish();

export function oneOf<const Values extends readonly string[]>(values: Values) {
  return z.enum(values, expecting(`one of ${values.join(", ")}`));
}

/** A whole number in a path or a query. */
export function numeral(least: number, most = Number.MAX_SAFE_INTEGER) {
  const range = most === Number.MAX_SAFE_INTEGER ? `${least} or more` : `${least} to ${most}`;
  const complaint = `must be a whole number, ${range}`;
  const number = z.coerce
    .number(complaint)
    .int(complaint)
    .min(least, complaint)
    .max(most, complaint);
  // Coercion would take an empty text, null or false for 0.
  const blank = (given: unknown): boolean => typeof given !== "number" && !/\d/.test(String(given));
  return z.preprocess((given) => (blank(given) ? Number.NaN : given), number);
}

export const time = z.number().describe("Milliseconds since 1970");
export const networkName = oneOf(NETWORK_NAMES);
export const idParams = z.object({ id: numeral(0) });
export const deleted = z.object({ deleted: z.int() });

/** An amount that is given. One that is shown is a string. */
export const sats = z
  .union([z.string(), z.number()], expecting("a whole number of satoshis"))
  .refine(
    (given) => /^\d{1,16}$/.test(String(given)) && BigInt(given) <= MAX_SATS,
    "must be a whole number of satoshis",
  )
  .transform((given) => BigInt(given));

export function whole(least: number, most: number) {
  const range = `a whole number, ${least} to ${most}`;
  return z.int(expecting(range)).min(least, `must be ${range}`).max(most, `must be ${range}`);
}

const UNITS = "a string of digits, in base units";

/** An amount of any asset. It stays a string, without leading zeros. */
export const units = z
  .union([z.string(), z.int().nonnegative()], expecting(UNITS))
  .refine((given) => /^\d{1,78}$/.test(String(given)), `must be ${UNITS}`)
  .transform((given) => String(BigInt(given)));

export const truth = z.boolean(expecting("true or false"));

export const evmAddress = z
  .string(expecting("a string"))
  .trim()
  .superRefine((given, context) => {
    const fault = addressFault(given);
    if (fault) context.addIssue(fault);
  })
  .transform((given) => given.toLowerCase() as Hex);

export function requireNetwork(
  watched: NetworkName[],
  network: NetworkName,
  field = "network",
): void {
  if (watched.includes(network)) return;
  throw new Refusal(400, `${field}: ${network} is off. This tower watches ${watched.join(", ")}`);
}
