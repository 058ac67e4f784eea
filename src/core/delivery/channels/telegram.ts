import { z } from "zod";
import { SECOND } from "../../../lib/clock.ts";
import { SetupError } from "../../../lib/errors.ts";
import { baseOf, basicAuth, credentialsOf } from "../../net/address.ts";
import { jsonOf } from "../../net/outbound.ts";
import { DEFAULT_TELEGRAM_URL } from "../defaults.ts";
import {
  type Channel,
  failureOf,
  type OutgoingMessage,
  type Result,
  type SendContext,
  textOf,
} from "./channel.ts";

/** A bot's token holds a colon, so this is no URL that a parser would take. */
const FORM =
  /^telegram:\/\/(?:bot)?(\d+:[\w-]+)[/@](-?\d+|@\w+)(?:(?:[:/]|\/?\?(?:topic|thread|message_thread_id)=)([1-9]\d{0,9}))?\/?$/i;

const replySchema = z.object({
  ok: z.boolean(),
  description: z.string().optional(),
  parameters: z
    .object({ retry_after: z.number().optional(), migrate_to_chat_id: z.int().optional() })
    .optional(),
});

/** `telegram://<bot token>/<chat id>`, with `:<topic id>` for a topic of a group. */
export const telegram: Channel = (given, { telegramUrl = new URL(DEFAULT_TELEGRAM_URL) }) => {
  const [, token, chat, topic] = FORM.exec(given) ?? [];
  if (!token || !chat) {
    throw new SetupError(
      "a Telegram URL is telegram://<bot token>/<chat id or @channel>, and may end in :<topic id>",
    );
  }
  const inTopic = topic ? `:${topic}` : "";

  async function send(
    outgoing: OutgoingMessage,
    context: SendContext,
    to: string,
  ): Promise<Result> {
    const message = {
      chat_id: to,
      ...(topic && { message_thread_id: Number(topic) }),
      // Without a parse_mode, nothing in the text is markup.
      text: outgoing.body ? `${outgoing.title}\n\n${textOf(outgoing)}` : outgoing.title,
      link_preview_options: { is_disabled: true },
    };
    const address = `${baseOf(telegramUrl)}/bot${token}/sendMessage`;
    const headers = basicAuth(credentialsOf(telegramUrl));
    const reply = await context.post(address, JSON.stringify(message), headers);
    const { ok, description, parameters } = replySchema.safeParse(jsonOf(reply)).data ?? {};
    if (ok) {
      // One message a second to a person, and twenty a minute to a group.
      const rest = /^\d/.test(to) ? SECOND : 3 * SECOND;
      const moved = to === chat ? {} : { movedTo: `telegram://${token}/${to}${inTopic}` };
      return { kind: "delivered", status: reply.status, rest, ...moved };
    }
    const upgraded = parameters?.migrate_to_chat_id;
    if (upgraded && to === chat) return send(outgoing, context, String(upgraded));
    const failure = failureOf(reply, description);
    if (reply.status === 403 && ok === false) return { ...failure, kind: "gone" };
    const wait = parameters?.retry_after;
    return wait ? { ...failure, retryAfter: wait * SECOND } : failure;
  }

  return {
    url: given,
    shown: `telegram://${token.split(":")[0]}:…/${chat}${inTopic}`,
    label: `Telegram chat ${chat}${topic ? `, topic ${topic}` : ""}`,
    host: undefined,
    send: (outgoing, context) => send(outgoing, context, chat),
  };
};
