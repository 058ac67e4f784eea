/** What the dashboard's service worker gets, and shows as a notification. */
export interface PushPayload {
  /** The same through every retry, so that a message which arrives twice shows once. */
  id: string;
  title: string;
  body: string;
  at: number;
  isAlarm: boolean;
  answerUrl?: string | undefined;
  freezeUrl?: string | undefined;
}

/** The payload as JSON of at most `limit` bytes. Its text is cut short, and its links never are. */
export function fitPayload(payload: PushPayload, limit: number): string {
  const whole = JSON.stringify(payload);
  const size = (text: string): number => new TextEncoder().encode(text).length;
  if (size(whole) <= limit) return whole;
  const title = [...payload.title].slice(0, 200).join("");
  let room = limit - size(JSON.stringify({ ...payload, title, body: "…" }));
  let body = "";
  for (const character of payload.body) {
    room -= size(JSON.stringify(character)) - '""'.length;
    if (room < 0) break;
    body += character;
  }
  return JSON.stringify({ ...payload, title, body: `${body}…` });
}
