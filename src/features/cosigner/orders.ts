import { z } from "zod";
import {
  bodyOf,
  evmAddress,
  expecting,
  numeral,
  oneOf,
  text,
  truth,
  units,
  whole,
} from "../../core/http/fields.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { ADDRESS_TYPES, LAYOUTS } from "../../lib/bitcoin/chain-codes.ts";
import { holdsPrivateKey } from "../../lib/bitcoin/private-keys.ts";
import { storable } from "../../lib/text.ts";
import type { Spend } from "./spends.ts";

/** More would make a transaction slow to check, for us and for a hardware wallet. */
export const MAX_INPUTS = 200;

const MAX_OUTPUTS = 300;

/** A PSBT includes the full parent transaction of each input. */
export const LARGEST_PSBT = 16 * 2 ** 20;

export const nameField = text(100).refine(
  (given) => !holdsPrivateKey(given) && !/[0-9a-f]{64}/i.test(given),
  "looks like a private key",
);

/** A transaction's label. Unlike a name, it may hold a txid. */
export const noteField = z
  .string(expecting("a string"))
  .trim()
  .max(256, "must be at most 256 characters")
  .refine((given) => !holdsPrivateKey(given), "looks like a private key")
  .overwrite(storable);

export const newWalletBody = bodyOf({
  name: nameField,
  group: nameField.optional(),
  network: text(50),
  userKey: text(20_000).describe(
    "An xpub with its `[origin]`, or the text of a device's key file. For a Safe, an address",
  ),
  backupKey: text(20_000),
  belfryKey: text(200)
    .optional()
    .describe("For BitGo's layout: an xpub from `/api/cosigner/xpubs`. By default a new key"),
  layout: oneOf(LAYOUTS)
    .optional()
    .describe("Bitcoin only. Ordinary signers need `standard`. By default `bitgo`"),
  safeAddress: evmAddress.optional().describe("A Safe to adopt, instead of deploying one"),
});
export type NewWallet = z.infer<typeof newWalletBody>;

export const feeRate = z
  .number(expecting("a number"))
  .min(1, "must be at least 1 sat/vB")
  .max(100_000, "must be at most 100000 sat/vB")
  .optional()
  .describe("Bitcoin only, in sat/vB. By default, the sources' estimate");

export const changeType = oneOf(ADDRESS_TYPES).optional().describe("By default p2wsh");

const maxFee = units
  .optional()
  .describe("Build nothing that costs the wallet a higher fee, in sats");

const txid = text(64)
  .toLowerCase()
  .regex(/^[0-9a-f]{64}$/, "must be 64 hex digits");

export const outpoints = z
  .array(
    text(75)
      .toLowerCase()
      .regex(/^[0-9a-f]{64}:(0|[1-9]\d*)$/, "must be txid:vout"),
    expecting("an array"),
  )
  .min(1, "must not be empty")
  .max(MAX_INPUTS, `must hold at most ${MAX_INPUTS}`);

/** The bounds on a choice of coins that a query can give as well. */
export const coinLimits = z.object({
  minSats: units.optional(),
  maxSats: units.optional(),
  minHeight: numeral(0).optional().describe("Leaves out coins that were mined before this block"),
  minConfirmations: numeral(0).optional().describe("For coins on a receiving address"),
  minChangeConfirmations: numeral(0).optional().describe("For coins on a change address"),
});

const coinChoice = bodyOf({
  ...coinLimits.shape,
  types: z.array(oneOf(ADDRESS_TYPES), expecting("an array")).optional(),
  largest: whole(1, MAX_INPUTS).optional().describe("Only so many of them, the largest first"),
  outpoints: outpoints.optional().describe("Spend all of these and no others"),
}).describe("Bitcoin only: which coins it may spend");
export type CoinChoice = z.infer<typeof coinChoice>;

const recipient = bodyOf({
  address: text(2000).describe("On Bitcoin, it may be a BIP 21 link"),
  amount: z
    .union([z.literal("all"), units], expecting('a string of digits in base units, or "all"'))
    .optional()
    .describe("Required, unless the link has one"),
  asset: text(100).optional().describe("From `/api/assets`. By default, the network's own coin"),
});

const safeCall = bodyOf({
  to: evmAddress,
  value: units.optional(),
  data: z
    .string(expecting("a string"))
    .regex(/^0x([0-9a-f]{2})*$/i, "must be 0x and whole bytes in hex")
    .max(100_000, "is too long")
    .toLowerCase()
    .optional(),
  operation: whole(0, 1).optional().describe("1 is a delegate call"),
  safeTxGas: units.optional(),
  baseGas: units.optional(),
  gasPrice: units.optional(),
  gasToken: evmAddress.optional(),
  refundReceiver: evmAddress.optional(),
});

export const paymentBody = bodyOf({
  recipients: z
    .array(recipient, expecting("an array"))
    .min(1, "must not be empty")
    .max(200, "must hold at most 200")
    .optional(),
  feeRate,
  maxFee,
  changeType,
  changeAddress: text(100)
    .optional()
    .describe("Bitcoin only. If it is not the wallet's, the change is a payment like any other"),
  coins: coinChoice.optional(),
  psbt: z
    .string(expecting("a string"))
    .optional()
    .describe("Bitcoin only: a transaction that was built elsewhere. Only the transaction is read"),
  call: safeCall.optional().describe("Safe only: any Safe transaction"),
  explicitApproval: truth
    .optional()
    .describe("Safe only: put what Belfry cannot decode to the approvers, instead of denying it"),
}).refine(
  ({ recipients, psbt, call }) => [recipients, psbt, call].filter(Boolean).length === 1,
  "must have exactly one of recipients, psbt and call",
);

export const consolidationBody = bodyOf({
  feeRate,
  changeType,
  below: units.optional().describe("Take only coins that are smaller than this"),
  limit: whole(1, MAX_INPUTS).optional().describe("The most coins to take"),
  coins: coinChoice.optional(),
  outputs: whole(1, MAX_OUTPUTS).optional().describe("How many equal coins to make. By default 1"),
  largestFirst: truth.optional().describe("To split large coins. By default the smallest go first"),
  address: text(100).optional().describe("One of the wallet's own. By default, change addresses"),
  maxFee,
});

export const speedUpBody = bodyOf({ feeRate, maxFee });
export const cpfpBody = bodyOf({ txid, feeRate, maxFee });

/** What a caller asks Belfry to build. A "child" is a CPFP transaction. */
export type SpendOrder =
  | ({ kind: "payment" } & z.infer<typeof paymentBody>)
  | ({ kind: "consolidation" } & z.infer<typeof consolidationBody>)
  | ({ kind: "speed_up" | "cancellation"; replaces: Spend } & z.infer<typeof speedUpBody>)
  | ({ kind: "child" } & z.infer<typeof cpfpBody>);

/** Refuses fields that do not apply, since ignoring them would hide a mistake. */
export function refuseFields(given: object, fields: string[], why: string): void {
  const [field] =
    Object.entries(given).find(([name, value]) => fields.includes(name) && value !== undefined) ??
    [];
  if (field) throw new Refusal(400, `${field}: ${why}`);
}
