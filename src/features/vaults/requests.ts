import { z } from "zod";
import { expecting } from "../../core/http/fields.ts";
import { type Hash, normalizeTxid } from "../../lib/bitcoin/bytes.ts";
import { storable } from "../../lib/text.ts";

const MAX_VAULTS = 500;
const MAX_TRIGGERS = 1000;
const MAX_NAME = 1024;

/** In bytes of JSON. Together they leave room in a push for its text and a name. */
const MAX_ID = { pushToken: 512, vaultId: 256, walletUUID: 256, watchtowerId: 1024 };

/** An id comes back to the app exactly as it was given, so it is never altered. */
function id(field: keyof typeof MAX_ID) {
  const max = MAX_ID[field];
  return z
    .string(expecting("a string"))
    .refine((text) => text.trim() !== "", "must not be empty")
    .refine((text) => text === storable(text), "must be valid text")
    .refine(
      (text) => Buffer.byteLength(JSON.stringify(text)) <= max + 2,
      `must be at most ${max} bytes`,
    );
}

/** The length is checked before the items, so that a huge list is refused quickly. */
export function list(max: number, items: string) {
  return z.array(z.unknown(), expecting("an array")).max(max, `must hold at most ${max} ${items}`);
}

export const triggers = list(MAX_TRIGGERS, "txids").transform((items, context) => {
  const txids = items.map(normalizeTxid);
  const bad = txids.indexOf(undefined);
  if (bad === -1) return [...new Set(txids as Hash[])];
  context.addIssue({ code: "custom", path: [bad], message: "must be a txid of 64 hex digits" });
  return z.NEVER;
});

export const wholeNumber = z.int(expecting("a whole number")).nonnegative("must not be negative");

const vault = z.object(
  {
    vaultId: id("vaultId"),
    vaultNumber: wholeNumber,
    triggerTxIds: triggers,
    // What an unreadable commitment means depends on --with-commitments.
    commitment: z.unknown().optional(),
    vaultOutput: wholeNumber.nullish(),
  },
  expecting("an object"),
);

const body = <Shape extends z.ZodRawShape>(shape: Shape) =>
  z.object({ pushToken: id("pushToken"), ...shape }, expecting("a JSON object"));

export const registerBody = body({
  walletUUID: id("walletUUID"),
  watchtowerId: id("watchtowerId"),
  walletName: z
    .string(expecting("a string"))
    .min(1, "must not be empty")
    .refine(
      (name) => name.length <= 2 * MAX_NAME && [...name].length <= MAX_NAME,
      `must be at most ${MAX_NAME} characters`,
    )
    .transform(storable),
  locale: z
    .string(expecting("a string"))
    .max(100, "must be at most 100 characters")
    .nullish()
    .transform((locale) => storable(locale || "en")),
  vaults: list(MAX_VAULTS, "vaults").pipe(z.array(vault)),
});

export const ackBody = body({ vaultId: id("vaultId") });

export const notificationsBody = body({});

export type RegisterBody = z.output<typeof registerBody>;
