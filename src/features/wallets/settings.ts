import { z } from "zod";
import { bodyOf, expecting, labelField, truth, units, whole } from "../../core/http/fields.ts";
import { DAY, SECOND } from "../../lib/clock.ts";
import { addressProblem } from "../../lib/evm/addresses.ts";

export const USUAL_GAP = 20;

/** Each address costs a few milliseconds to derive, and a question to a source. */
export const WIDEST_GAP = { metered: 200, unmetered: 1000 };

const tokens = z
  .record(z.string(), units, expecting("an object of amounts by token address"))
  .refine((given) => Object.keys(given).length <= 100, "must name at most 100 tokens")
  .superRefine((given, context) => {
    const fault = Object.keys(given).map(addressProblem).find(Boolean);
    if (fault) context.addIssue(`a token's address ${fault}`);
  })
  .transform((given) =>
    Object.fromEntries(Object.entries(given).map(([token, most]) => [token.toLowerCase(), most])),
  );

/** What is left out stays as it is. */
export const settingFields = {
  label: labelField,
  cold: truth.optional().describe("Any spend raises an urgent alert, which reminds until answered"),
  gapLimit: whole(1, WIDEST_GAP.unmetered).optional(),
  thresholds: bodyOf({
    largeTransfer: units.nullable(),
    tokens,
    velocityCount: whole(1, 100_000).nullable(),
    velocityWindowMs: whole(SECOND, DAY),
    failedTx: truth,
  })
    .partial()
    .optional(),
};

export const settingsBody = bodyOf(settingFields);

export type Settings = z.infer<typeof settingsBody>;
