import { z } from "zod";
import { parseJson, parseShape, VaultError } from "./errors.ts";
import { hex, termsSchema, txid } from "./terms.ts";
import type { Step } from "./tree.ts";

/** One version covers the vaultfile and every file beside it. */
export const FORMAT_VERSION = 1;

const outpoint = z.string().regex(/^[0-9a-f]{64}:\d{1,6}$/, "it must be txid:vout");
const transaction = z.object({ name: z.string(), txid, hex });
const transactions = z.array(transaction);
const wallets = z.object({ hot: z.string(), cold: z.string() });
const funding = z.object({ psbt: z.string(), vout: z.int().nonnegative() });
const request = {
  terms: termsSchema,
  wallets,
  outpoint,
  burns: z.boolean(),
  psbts: z.array(z.string()),
};

const FORMATS = {
  vaultfile: z.object({}),
  "vault-store": z.object({ terms: termsSchema, wallets, funding, transactions }),
  "vault-burns": z.object({ warning: z.string(), transactions }),
  "vault-pending": z.object({ ...request, funding }),
  "cosign-request": z.object(request),
  "cosign-reply": z.object({ psbts: request.psbts }),
  "vault-guard": z.object({
    terms: termsSchema,
    outpoint,
    transactions,
    expected: z.array(txid).max(10_000),
  }),
};

export type Format = keyof typeof FORMATS;
export type Content<F extends Format> = z.output<(typeof FORMATS)[F]>;

export function write<F extends Format>(format: F, content: z.input<(typeof FORMATS)[F]>): string {
  return `${JSON.stringify({ format: `belfry-${format}`, version: FORMAT_VERSION, ...content }, null, 1)}\n`;
}

export function read<F extends Format>(format: F, what: string, json: unknown): Content<F> {
  const head = z.object({ format: z.literal(`belfry-${format}`), version: z.int().positive() });
  const { version } = head.safeParse(json).data ?? {};
  if (!version) throw new VaultError(`Cannot use ${what}: it is not a belfry-${format} file.`);
  if (version > FORMAT_VERSION) {
    throw new VaultError(
      `Cannot use ${what}: a newer Belfry wrote it (format ${version}; this one knows ${FORMAT_VERSION}). Upgrade Belfry.`,
    );
  }
  return parseShape<unknown>(what, FORMATS[format], json) as Content<F>;
}

export function parseFile<F extends Format>(
  format: F,
  what: string,
  file: Uint8Array | string,
): Content<F> {
  return read(format, what, parseJson(what, file));
}

/** Validates one entry of a file's `transactions`, for a streaming parser. */
export function readListed(
  what: string,
  json: unknown,
  index: number,
): z.output<typeof transaction> {
  return parseShape(what, transaction, json, ["transactions", index]);
}

export function transactionsAsJson(steps: Step[]): z.input<typeof transactions> {
  return steps.map(({ name, txid, raw }) => ({ name, txid, hex: raw?.toString("hex") ?? "" }));
}
