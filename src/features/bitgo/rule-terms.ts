// Reads a BitGo policy rule as one of Belfry's. What Belfry could not enforce is refused.
import { z } from "zod";
import { bodyOf, expecting, oneOf, sats, text, truth, whole } from "../../core/http/fields.ts";
import { SECOND } from "../../lib/clock.ts";
import type { Coin } from "./coins.ts";
import { invalid } from "./errors.ts";
import type { Rule } from "./policy.ts";

const TYPES = {
  advancedWhitelist: "allow_list",
  coinAddressWhitelist: "allow_list",
  coinAddressBlacklist: "block_list",
  allTx: "every",
  allTxNoFiat: "every",
  velocityLimit: "velocity",
  webhook: "webhook",
} as const;

const LONGEST_WINDOW = 360 * 86_400;
const MAX_ADDRESSES = 200;

const listOf = <Item extends z.ZodType>(item: Item) =>
  z.array(item, expecting("an array")).max(MAX_ADDRESSES, `must hold at most ${MAX_ADDRESSES}`);

const entry = z.union(
  [
    text(250),
    z.object({
      type: z.string().default("address"),
      item: text(250),
      metaData: z.object({ label: text(200).optional() }).optional(),
    }),
  ],
  expecting("an address, or an object with `type` and `item`"),
);

const condition = bodyOf({
  amountString: sats,
  amount: sats,
  timeWindow: whole(0, LONGEST_WINDOW).describe("In seconds. 0 limits each spend alone"),
  groupTags: listOf(text(100)),
  excludeTags: listOf(text(100)),
  startDateReset: truth,
  url: text(2048),
  addresses: listOf(entry).describe("The whole list"),
  entries: listOf(entry),
  add: entry,
  remove: entry,
  metaData: z.object({ label: text(200).optional() }),
}).partial();

type Condition = z.infer<typeof condition>;

const FIELDS: Record<(typeof TYPES)[keyof typeof TYPES], (keyof Condition)[]> = {
  allow_list: ["addresses", "entries", "add", "remove", "metaData"],
  block_list: ["addresses", "entries", "add", "remove", "metaData"],
  velocity: ["amountString", "amount", "timeWindow", "groupTags", "excludeTags", "startDateReset"],
  every: [],
  webhook: ["url"],
};

export const ruleBody = bodyOf({
  id: text(100),
  coin: text(100).optional(),
  type: oneOf(Object.keys(TYPES) as (keyof typeof TYPES)[]),
  condition: condition.default({}),
  action: bodyOf({
    type: oneOf(["deny", "getApproval", "getGroupApproval", "delay"]),
    approvalsRequired: whole(1, 100).optional(),
    userIds: listOf(text(100)).optional(),
    seconds: whole(60, 30 * 86_400)
      .optional()
      .describe("For `delay`, which is Belfry's own"),
  }),
  message: z.string().optional(),
  // What a rule that was read from a wallet has besides.
  ...{
    scope: z.unknown().optional(),
    description: z.unknown().optional(),
    warning: z.unknown().optional(),
  },
});

type Asked = z.infer<typeof ruleBody>;

export type Terms = Pick<
  Rule,
  "type" | "action" | "limit" | "windowMs" | "url" | "approvals" | "delayMs"
>;

function actionOf({ type, approvalsRequired = 1, userIds = [], seconds }: Asked["action"]) {
  if (userIds.length > 0)
    throw invalid(
      "action.userIds: every rule has the same approvers. Choose them at /api/approvers",
    );
  if (type === "deny") return { action: type };
  if (type !== "delay") return { action: "approve", approvals: approvalsRequired } as const;
  if (seconds === undefined) throw invalid("action.seconds: is missing");
  return { action: type, delayMs: seconds * SECOND };
}

function limitOf(given: Condition): Pick<Terms, "type" | "limit" | "windowMs"> {
  const { amount, amountString = amount, timeWindow, groupTags = [], excludeTags = [] } = given;
  if (amountString === undefined) throw invalid("condition.amountString: is missing");
  if (timeWindow === undefined) throw invalid("condition.timeWindow: is missing");
  // `:tag` stands for the wallet itself.
  if (excludeTags.length > 0 || groupTags.some((tag) => tag !== ":tag"))
    throw invalid(
      "condition: Belfry has no tags. A limit on all wallets together is made at /api/rules",
    );
  if (given.startDateReset)
    throw invalid(
      "condition.startDateReset: a limit always counts all that was signed in its window",
    );
  if (timeWindow === 0) return { type: "amount", limit: String(amountString) };
  if (timeWindow < 60) throw invalid("condition.timeWindow: must be 0, or at least 60 seconds");
  return { type: "velocity", limit: String(amountString), windowMs: timeWindow * SECOND };
}

export function termsOf(asked: Asked, coin: Coin): Terms {
  if ((asked.coin ?? coin.name) !== coin.name)
    throw invalid(`coin: this wallet has only ${coin.name}`);
  const [type, action] = [TYPES[asked.type], actionOf(asked.action)];
  const stray = Object.keys(asked.condition).find(
    (key) => !FIELDS[type].some((one) => one === key),
  );
  if (stray) throw invalid(`condition.${stray}: has no meaning with the type ${asked.type}`);
  if (type === "velocity") return { ...limitOf(asked.condition), ...action };
  if (type !== "webhook") return { type, ...action };
  if (asked.condition.url === undefined) throw invalid("condition.url: is missing");
  return { type, url: asked.condition.url, ...action };
}

export interface Listing {
  /** As the tower's network writes it. */
  address: string;
  label: string | undefined;
}

export interface ListEdit {
  add: Listing[];
  remove: Listing[];
  /** Set if `add` is the whole list. */
  isWhole: boolean;
}

export async function listEditOf({ condition: given }: Asked, coin: Coin): Promise<ListEdit> {
  const read = (entries: (z.infer<typeof entry> | undefined)[]): Promise<Listing[]> =>
    Promise.all(
      entries
        .filter((one) => one !== undefined)
        .map(async (one) => {
          const {
            type,
            item,
            metaData = given.metaData,
          } = typeof one === "string" ? { type: "address", item: one } : one;
          if (type !== "address")
            throw invalid("condition: a list holds only addresses, and no wallet or enterprise");
          return { address: await coin.fromClient(item, "condition"), label: metaData?.label };
        }),
    );
  const { addresses, entries, add, remove } = given;
  return {
    add: await read([...(addresses ?? []), ...(entries ?? []), add]),
    remove: await read([remove]),
    isWhole: (addresses ?? entries) !== undefined,
  };
}
