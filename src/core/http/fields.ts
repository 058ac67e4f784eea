import { z } from "zod";
import { MAX_SATS } from "../../lib/bitcoin/consensus.ts";
import { NETWORK_NAMES, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import { addressProblem, type Hex } from "../../lib/evm/addresses.ts";
import { storable } from "../../lib/text.ts";
import { Refusal } from "./refusal.ts";

/** Words a schema's error so that it follows the field's name: "amount: must be a number". */
export const expecting = (what: string) => ({
  error: ({ input }: { input?: unknown }) =>
    input === undefined ? "is missing" : `must be ${what}`,
});

/** A JSON body. An unknown field is refused, because it may be a misspelt restriction. */
export function bodyOf<Shape extends z.ZodRawShape>(shape: Shape) {
  return z.strictObject(shape, {
    error: (issue) =>
      issue.code === "unrecognized_keys"
        ? `has a field that is not known: ${issue.keys[0]?.slice(0, 50)}`
        : "must be a JSON object",
  });
}

export function text(maxLength: number) {
  return z
    .string(expecting("a string"))
    .trim()
    .min(1, "must not be empty")
    .max(maxLength, `must be at most ${maxLength} characters`)
    .overwrite(storable);
}

/** An optional label. An empty one becomes null. */
export const labelField = z
  .string(expecting("a string"))
  .trim()
  .max(200, "must be at most 200 characters")
  // Labels are sent in messages, and an imported list of wallets may have private keys where the
  // labels should be.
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
export function numeral(min: number, max = Number.MAX_SAFE_INTEGER) {
  const range = max === Number.MAX_SAFE_INTEGER ? `${min} or more` : `${min} to ${max}`;
  const message = `must be a whole number, ${range}`;
  const number = z.coerce.number(message).int(message).min(min, message).max(max, message);
  // Coercion would take an empty text, null or false for 0.
  const blank = (given: unknown): boolean => typeof given !== "number" && !/\d/.test(String(given));
  return z.preprocess((given) => (blank(given) ? Number.NaN : given), number);
}

export const time = z.number().describe("Milliseconds since 1970");
export const networkName = oneOf(NETWORK_NAMES);
export const idParams = z.object({ id: numeral(0) });
export const deleted = z.object({ deleted: z.int() });

/** An amount in a request, as a number or a string. Replies always give amounts as strings. */
export const sats = z
  .union([z.string(), z.number()], expecting("a whole number of satoshis"))
  .refine(
    (given) => /^\d{1,16}$/.test(String(given)) && BigInt(given) <= MAX_SATS,
    "must be a whole number of satoshis",
  )
  .transform((given) => BigInt(given));

export function whole(min: number, max: number) {
  const range = `a whole number, ${min} to ${max}`;
  return z.int(expecting(range)).min(min, `must be ${range}`).max(max, `must be ${range}`);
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
    const fault = addressProblem(given);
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
