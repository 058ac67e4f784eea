// The routes that a partner calls. Each request is signed, fresh, and counted.
import { hash } from "node:crypto";
import type { FastifyReply, FastifyRequest } from "fastify";
import { Refusal } from "../../core/http/refusal.ts";
import type { Server } from "../../core/http/server.ts";
import type { Pruner } from "../../core/store/prune.ts";
import { writeUnderLock } from "../../core/store/store.ts";
import { MINUTE, type Millis } from "../../lib/clock.ts";
import { PARTNER_PATH } from "./client.ts";
import { greetGuest } from "./guest-channels.ts";
import { dropCopy, proveCopy, putCopy } from "./holding.ts";
import { ACTIONS, type Action, type ReplyOf, type RequestOf } from "./messages.ts";
import { acceptPairing, endPartnership } from "./pairing.ts";
import { type Partner, type PartnerParts, secretsOf } from "./partner.ts";
import { type Head, isSigned, replyText, requestText, sign } from "./signing.ts";
import { greetingFor, takeGreeting } from "./status.ts";

/** How far a request's time may be from ours. Its nonce is kept until that time is out of reach. */
const SKEW: Millis = 5 * MINUTE;

/** In twice that time. A drill of a partner's every copy takes a third of it. */
const MOST_REQUESTS = 600;

const LARGEST = { put: 24 * 2 ** 20, other: 2 ** 18 };

interface Caller {
  partner: Partner;
  head: Head;
  /** The key that signed. */
  from: string;
}

type Handlers = { [A in Action]: (caller: Caller, request: RequestOf<A>) => Promise<ReplyOf<A>> };

function handlersOn(parts: PartnerParts): Handlers {
  const { store } = parts;
  const nothing = (): Record<string, never> => ({});
  return {
    pair: ({ partner, from }, request) =>
      acceptPairing(parts, partner, from, request).then(nothing),
    async status({ partner }, greeting) {
      await takeGreeting(parts, partner, greeting);
      return greetingFor(parts, partner);
    },
    put: ({ partner }, request) => putCopy(parts, partner, request),
    drop: ({ partner }, { id }) =>
      writeUnderLock(store, (tx) => dropCopy(tx, parts, partner, id)).then(nothing),
    prove: ({ partner }, request) => proveCopy(parts, partner, request),
    drill: ({ partner }) =>
      writeUnderLock(store, (tx) => greetGuest(tx, parts, partner, "drill")).then(nothing),
    end: ({ partner }) => endPartnership(parts, partner.id, "ended").then(nothing),
  };
}

/** Throws for a stranger, who gets no signed reply. */
async function identify(
  { store }: PartnerParts,
  action: Action,
  { headers }: FastifyRequest,
): Promise<Caller> {
  const [from, to, time, nonce, digest, signature] = [
    "from",
    "to",
    "time",
    "nonce",
    "digest",
    "signature",
  ].map((name) => String(headers[`belfry-${name}`] ?? "").slice(0, 128)) as [
    string,
    string,
    string,
    string,
    string,
    string,
  ];
  const head = { action, to, time: Number(time), nonce, digest };
  const query = store.db.selectFrom("partners").selectAll().where("own_key", "=", to);
  const partner = /^[0-9a-f]{64}$/.test(to) ? await query.executeTakeFirst() : undefined;
  const mayCall = partner?.state === "invited" ? action === "pair" : partner?.their_key === from;
  if (partner && mayCall && isSigned(from, requestText(head), signature))
    return { partner, head, from };
  throw new Refusal(401, "This is not a partner of this tower.");
}

async function admit({ store, clock }: PartnerParts, { partner, head }: Caller): Promise<void> {
  const now = clock.now();
  if (!(Math.abs(now - head.time) <= SKEW))
    throw new Refusal(400, "the two towers' clocks are more than 5 minutes apart");
  if (partner.state === "joining") throw new Refusal(409, "it has not finished pairing");
  if (head.action !== "end" && (partner.state === "ending" || partner.state === "ended"))
    throw new Refusal(410, "its owner has ended the partnership", { code: "ENDED" });
  await store.write(async ({ db }) => {
    const { count } = await db
      .selectFrom("partner_nonces")
      .select((eb) => eb.fn.countAll<number>().as("count"))
      .where("partner_id", "=", partner.id)
      .where("at", ">", now - 2 * SKEW)
      .executeTakeFirstOrThrow();
    if (count >= MOST_REQUESTS)
      throw new Refusal(429, `it takes ${MOST_REQUESTS} requests in 10 minutes`, { code: "QUOTA" });
    const added = await db
      .insertInto("partner_nonces")
      .values({ partner_id: partner.id, nonce: head.nonce, at: now })
      .onConflict((conflict) => conflict.doNothing())
      .returning("at")
      .executeTakeFirst();
    if (!added) throw new Refusal(409, "it has had this request before", { code: "REPLAYED" });
  });
}

export const pruneNonces: Pruner = async ({ db }, now) => {
  const old = db.deleteFrom("partner_nonces").where("at", "<", now - 3 * SKEW);
  return Number((await old.executeTakeFirstOrThrow()).numDeletedRows);
};

function requestIn<A extends Action>(action: A, { digest }: Head, body: Buffer): RequestOf<A> {
  if (hash("sha256", body) !== digest)
    throw new Refusal(400, "the body is not the one that was signed");
  try {
    return ACTIONS[action][0].parse(JSON.parse(body.toString())) as RequestOf<A>;
  } catch {
    throw new Refusal(400, "it cannot read the request. One of the two towers may need an upgrade");
  }
}

export async function addProtocolRoutes(server: Server, parts: PartnerParts): Promise<void> {
  const handlers = handlersOn(parts);
  const callers = new WeakMap<FastifyRequest, Caller>();

  function answer(
    reply: FastifyReply,
    { partner, head }: Caller,
    status: number,
    json: object,
  ): FastifyReply {
    const content = JSON.stringify(json);
    const { signingKey } = secretsOf(partner, parts.secret);
    return reply
      .code(status)
      .send({ content, signature: sign(signingKey, replyText(head.nonce, status, content)) });
  }

  function add<A extends Action>(routes: Server, action: A): void {
    routes.post(`${PARTNER_PATH}/${action}`, {
      schema: { hide: true },
      bodyLimit: action === "put" ? LARGEST.put : LARGEST.other,
      async onRequest(request) {
        const caller = await identify(parts, action, request);
        callers.set(request, caller);
        await admit(parts, caller);
      },
      errorHandler(error, request, reply) {
        const caller = callers.get(request);
        if (!caller || !(error instanceof Refusal)) throw error;
        return answer(reply, caller, error.status, { error: error.message, code: error.code });
      },
      async handler(request, reply) {
        const caller = callers.get(request) as Caller;
        const asked = requestIn(
          action,
          caller.head,
          (request.body as Buffer | undefined) ?? Buffer.of(),
        );
        return answer(reply, caller, 200, await handlers[action](caller, asked));
      },
    });
  }

  await server.register(async (routes: Server) => {
    routes.removeAllContentTypeParsers();
    routes.addContentTypeParser(
      "*",
      { parseAs: "buffer" },
      async (_: unknown, body: Buffer) => body,
    );
    for (const action of Object.keys(ACTIONS) as Action[]) add(routes, action);
  });
}
