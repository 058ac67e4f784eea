// What two towers say to each other. A partner is not trusted, so everything is bounded.
import { z } from "zod";
import { networkName, oneOf } from "../../core/http/fields.ts";
import { MAX_SATS } from "../../lib/bitcoin/consensus.ts";
import { MAX_RELATIVE_DELAY } from "../../lib/bitcoin/timelocks.ts";
import { BODY_SIZE, ORDERS_SIZE, SLOT_SIZE, SLOTS } from "../../lib/sealed-copy.ts";
import { oneLine } from "../../lib/text.ts";

export const MOST_COPIES = 200;
export const MOST_CHANNELS = 5;

const hex = (bytes: number) => z.string().regex(new RegExp(`^[0-9a-f]{${2 * bytes}}$`));
const words = z
  .string()
  .max(500)
  .transform((text) => oneLine(text, 500));
const count = z.int().min(0);
const sats = count.max(Number(MAX_SATS));

/** Base64 of at most so many bytes, with room for a salt and a tag. */
const blob = (most: number) => z.string().max(Math.ceil((most + 32) / 3) * 4);

const channelsSchema = z
  .array(z.object({ url: z.string().max(2048), secret: z.string().max(200).optional() }))
  .max(MOST_CHANNELS);

/** A channel of the owner's, with the secret that signs it if it is a webhook. */
export type SharedChannel = z.infer<typeof channelsSchema>[number];

export const copyStatusSchema = z.object({
  id: hex(16),
  /** Of the orders that it follows. 0 once the link has overruled them. */
  version: count,
  state: oneOf([
    "sealed",
    "armed",
    "waiting",
    "stood-down",
    "racing",
    "dormant",
    "rescued",
    "released",
    "lost",
  ]),
  standDownUntil: count.nullable(),
  fault: words.nullable(),
});

export type CopyStatus = z.infer<typeof copyStatusSchema>;

export const statusSchema = z.object({
  networks: z
    .array(
      z.object({
        network: networkName,
        /** Null while it watches nothing there. */
        height: count.nullable(),
        /** Why it cannot see the chain, and why it could not match a hint even so. */
        blindness: words.nullable(),
        handicap: words.nullable(),
        /** What the receiver's rescues may spend, and how much of that its fee wallet holds. */
        allowance: sats,
        funded: sats,
      }),
    )
    .max(10),
  /** The receiver's copies that the sender holds. */
  copies: z.array(copyStatusSchema).max(MOST_COPIES),
  /** Of the receiver's channels: how many the sender can use, and what is wrong with the others. */
  channels: z.object({ working: count, faults: z.array(words).max(MOST_CHANNELS) }),
});

export type Status = z.infer<typeof statusSchema>;

/** Sealed with the copy's key, since a budget tells roughly what a vault holds. */
export const ordersSchema = z.object({
  name: z.string().max(200),
  policy: oneOf(["deadline", "immediate", "manual"]),
  lockBlocks: count.min(1).max(MAX_RELATIVE_DELAY),
  waitBlocks: count.max(MAX_RELATIVE_DELAY),
  budget: sats,
  standDown: z.object({ until: count, above: count }).nullable(),
  opening: z
    .object({
      trigger: hex(32),
      verdict: oneOf(["stand-down", "go"]).nullable(),
      /** Where the owner's tower sees that trigger. */
      spend: oneOf(["confirmed", "pending", "returned", "missing"]),
    })
    .nullable(),
  channels: channelsSchema,
});

export type Orders = z.infer<typeof ordersSchema>;

const greeting = z.object({ status: statusSchema, channels: channelsSchema });

export type Greeting = z.infer<typeof greeting>;

/** Each action's request and reply. */
export const ACTIONS = {
  pair: [z.object({ token: hex(16), url: z.url({ protocol: /^https?$/ }).max(500) }), z.object({})],
  status: [greeting, greeting],
  put: [
    z.object({
      id: hex(16),
      /** When the orders were given. It only grows. */
      version: count,
      orders: blob(ORDERS_SIZE.most),
      /** A trigger that has been seen, and so is a secret no longer. */
      opened: hex(32).optional(),
      /** Left out when only the orders change. */
      copy: z
        .object({
          network: networkName,
          hints: blob(SLOTS.most * SLOT_SIZE),
          body: blob(BODY_SIZE.most),
          linkDigest: hex(32),
        })
        .optional(),
    }),
    z.object({ receipt: hex(64), copy: copyStatusSchema }),
  ],
  drop: [z.object({ id: hex(16) }), z.object({})],
  prove: [
    z.object({ id: hex(16), challenge: hex(16) }),
    z.object({ proof: hex(32), isWatched: z.boolean() }),
  ],
  drill: [z.object({}), z.object({})],
  end: [z.object({}), z.object({})],
} as const;

export type Action = keyof typeof ACTIONS;
export type RequestOf<A extends Action> = z.infer<(typeof ACTIONS)[A][0]>;
export type ReplyOf<A extends Action> = z.infer<(typeof ACTIONS)[A][1]>;

/** A reply travels in a signed envelope. Its `content` is JSON: a reply, or one of these. */
export const envelopeSchema = z.object({ content: z.string(), signature: hex(64) });
export const refusalSchema = z.object({ error: words, code: z.string().max(50).optional() });
