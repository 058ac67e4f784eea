import { Refusal } from "../../core/http/refusal.ts";
import { openBody } from "../../lib/sealed-copy.ts";
import { type CheckedFile, checkRescueFile } from "../rescue/index.ts";

/** It may parse 20,000 transactions from a partner, so it runs on a thread. */
export function readBody(sealed: Record<"id" | "key" | "body", Uint8Array>): Promise<CheckedFile> {
  const [id, key, body] = [sealed.id, sealed.key, sealed.body].map((bytes) =>
    Buffer.from(bytes),
  ) as [Buffer, Buffer, Buffer];
  let json: unknown;
  try {
    json = JSON.parse(openBody({ id, key }, body) ?? "");
  } catch {
    throw new Refusal(400, "it is not a rescue file");
  }
  return checkRescueFile(json);
}

export const READ_BODY = { url: import.meta.url, work: readBody };
