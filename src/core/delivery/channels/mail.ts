import { z } from "zod";
import { reasonOf, SetupError } from "../../../lib/errors.ts";
import { oneLine } from "../../../lib/text.ts";
import { bareHost, credentialsOf, isLocalHost, isLoopback } from "../../net/address.ts";
import { parseTypedUrl } from "../../net/typed-url.ts";
import { type Channel, type Failure, isAlarm, textOf } from "./channel.ts";
import { ENCODE_THE_PASSWORD, unusedPartOf } from "./credentials.ts";

/** As browsers check it, which allows `root@localhost`. */
const addressSchema = z.email({ pattern: z.regexes.html5Email }).max(254);

const refusalSchema = z.object({
  responseCode: z.number(),
  command: z.string(),
  response: z.string(),
});

export function parseMailAddress(text: string): string {
  if (addressSchema.safeParse(text).success) return text;
  throw new SetupError("it must be one email address");
}

export function parseSmtpUrl(text: string): URL {
  const url = parseTypedUrl(text, { hasPlainPath: true });
  if (url ? url.search.includes("@") : /\?.*@/.test(text))
    throw new SetupError(
      `it takes no parameters. If the ? is in a password, ${ENCODE_THE_PASSWORD}`,
    );
  if (!url?.hostname || !/^smtps?:$/.test(url.protocol))
    throw new SetupError("it must be a URL such as smtps://user:password@mail.example.com");
  const unused = unusedPartOf(url, []);
  if (!unused) return url;
  throw new SetupError(
    `${unused}. Use smtps:// for TLS from the start, and --smtp-from for the sender`,
  );
}

function recipientOf(given: string): string {
  try {
    return parseMailAddress(decodeURIComponent(given.replace(/^mailto:(\/\/)?/i, "")));
  } catch {
    throw new SetupError("a mail URL is mailto: and one email address");
  }
}

function failureOf(error: unknown): Failure {
  const refusal = refusalSchema.safeParse(error).data;
  if (!refusal) return { kind: "failed", reason: oneLine(reasonOf(error), 200) };
  const { responseCode: status, command, response } = refusal;
  // Only "no such mailbox" is the recipient's fault. "Relaying denied" is the operator's to mend, and
  // so is a refused sender, which Postfix also reports at RCPT TO, as 5.1.0.
  const gone =
    command === "RCPT TO" &&
    /^5\d\d[ -]5\.1\.[1-3]\b/.test(response) &&
    !/sender (address )?(rejected|verif)/i.test(response);
  return { kind: gone ? "gone" : "failed", status, reason: `SMTP ${oneLine(response, 200)}` };
}

/** `mailto:address`, as plain text through the operator's SMTP server. */
export const mail: Channel = (given, { smtpUrl, smtpFrom }) => {
  const to = recipientOf(given);
  if (!smtpUrl) throw new SetupError("mail needs a tower that was started with --smtp-url");
  const host = bareHost(smtpUrl);
  const secure = smtpUrl.protocol === "smtps:";
  const port = Number(smtpUrl.port) || (secure ? 465 : 587);
  const [user, ...password] = credentialsOf(smtpUrl)?.split(":") ?? [];
  const from = smtpFrom ?? (user?.includes("@") ? user : "belfry@localhost");
  return {
    url: given,
    shown: `mailto:${to}`,
    label: `mail to ${to}`,
    host: undefined,
    async send(outgoing, context) {
      const { createTransport } = await import("nodemailer");
      const connection = await context.dial(host, port);
      const transport = createTransport({
        host,
        port,
        secure,
        connection,
        ...(user && { auth: { user, pass: password.join(":") } }),
        // A link that answers an alert, or a password, does not cross the internet in the clear.
        requireTLS: !isLocalHost(host),
        ignoreTLS: host === "localhost" || isLoopback(host),
      });
      try {
        await transport.sendMail({
          from: { name: "Belfry", address: from },
          to: { name: "", address: to },
          messageId: `<${outgoing.id}@${from.split("@").at(-1)}>`,
          date: new Date(context.now),
          subject: outgoing.title,
          text: textOf(outgoing),
          priority: isAlarm(outgoing) ? "high" : "normal",
          headers: { "auto-submitted": "auto-generated" },
        });
        return { kind: "delivered", status: 250 };
      } catch (error) {
        return failureOf(error);
      }
    },
  };
};
