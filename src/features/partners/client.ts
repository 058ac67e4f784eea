import { hash, randomBytes } from "node:crypto";
import { bareHost } from "../../core/net/address.ts";
import { jsonOf } from "../../core/net/outbound.ts";
import { oneLine } from "../../lib/text.ts";
import {
  ACTIONS,
  type Action,
  envelopeSchema,
  type ReplyOf,
  type RequestOf,
  refusalSchema,
} from "./messages.ts";
import { type Partner, type PartnerParts, secretsOf } from "./partner.ts";
import { isSigned, replyText, requestText, sign } from "./signing.ts";

export const PARTNER_PATH = "/partner/v1";

/** The partner answered, and signed a no. */
export class PartnerRefusal extends Error {
  readonly code: string | undefined;

  constructor(message: string, code: string | undefined) {
    super(message);
    this.code = code;
  }
}

/** Throws unless the partner's own key has signed the reply, for this very request. */
export async function ask<A extends Action>(
  { routes, secret, clock, signal }: Pick<PartnerParts, "routes" | "secret" | "clock" | "signal">,
  partner: Partner,
  action: A,
  request: RequestOf<A>,
): Promise<ReplyOf<A>> {
  const [body, to] = [JSON.stringify(request), partner.their_key ?? ""];
  const nonce = randomBytes(16).toString("hex");
  const head = { action, to, time: Math.round(clock.now()), nonce, digest: hash("sha256", body) };
  const url = `${partner.url}${PARTNER_PATH}/${action}`;
  // The tower's owner chose this partner, so it may be on their own network.
  const reply = await routes.to(bareHost(new URL(url)), true).call({
    url,
    body,
    headers: {
      "content-type": "application/json",
      "belfry-from": partner.own_key,
      "belfry-to": to,
      "belfry-time": String(head.time),
      "belfry-nonce": nonce,
      "belfry-digest": head.digest,
      "belfry-signature": sign(secretsOf(partner, secret).signingKey, requestText(head)),
    },
    maxBytes: 1_000_000,
    signal,
  });
  const { content = "", signature = "" } = envelopeSchema.safeParse(jsonOf(reply)).data ?? {};
  if (!isSigned(to, replyText(nonce, reply.status, content), signature)) {
    const causes: Record<number, string> = {
      401: "it does not know this tower",
      404: "no Belfry that takes partners is at its URL",
    };
    throw new Error(causes[reply.status] ?? `it answered ${reply.status}, without its signature`);
  }
  const json = jsonOf({ ...reply, body: Buffer.from(content) });
  if (reply.status !== 200) {
    const { error = "it refused", code } = refusalSchema.safeParse(json).data ?? {};
    throw new PartnerRefusal(oneLine(error, 200), code);
  }
  const { data } = ACTIONS[action][1].safeParse(json);
  if (!data) throw new Error("its reply cannot be read");
  return data as ReplyOf<A>;
}
