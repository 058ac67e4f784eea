import type { Message } from "../delivery/messages.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";
import type { Db } from "../store/store.ts";

export const ANSWER_PATH = "/answer";
export const DRILL_PATH = "/drill";

/** Identifies one message, and through it the endpoint and the alerts that it covered. */
export function answerToken(secret: Secret, uid: string): string {
  return `${uid.replace("msg_", "")}-${secret.sign("answer", uid)}`;
}

/** The message that a token was made for, if it is genuine and the message is still kept. */
export async function findMessage(
  db: Db,
  secret: Secret,
  token: string,
): Promise<Message | undefined> {
  const uid = `msg_${token.split("-")[0]}`;
  if (!isSameSecret(token, answerToken(secret, uid))) return undefined;
  const query = db.selectFrom("messages").selectAll().where("uid", "=", uid);
  return query.executeTakeFirst();
}
