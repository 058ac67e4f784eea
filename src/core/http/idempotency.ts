import { hash } from "node:crypto";
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import type { Secret } from "../store/secret.ts";
import { type Db, type Tx, takeLock } from "../store/store.ts";
import { text } from "./fields.ts";
import { Refusal } from "./refusal.ts";

export const idempotencyHeaders = z.looseObject({
  "x-idempotency-key": text(255)
    .optional()
    .describe("A retry with the same key and body makes nothing new. Another body gets 409"),
});

/** JSON with sorted keys, so that the order of a request's fields does not matter. */
function canonicalJson(value: unknown): string {
  return JSON.stringify(value, (_, part: unknown) => {
    if (typeof part === "bigint") return String(part);
    if (!part || typeof part !== "object" || Array.isArray(part)) return part;
    return Object.fromEntries(Object.entries(part).sort(([a], [b]) => (a < b ? -1 : 1)));
  });
}

/** What makes two requests the same one. */
type Identity = Pick<FastifyRequest, "headers" | "params" | "body"> & {
  routeOptions: { url: string | undefined };
};

/** A request's `X-Idempotency-Key`: a retry on any instance creates nothing. Keys never expire. */
export class Once {
  readonly #digest: Buffer | undefined;
  readonly #request: string;

  constructor(secret: Secret, workspaceId: number, request: Identity) {
    const { headers, routeOptions, params, body } = request;
    const key = headers["x-idempotency-key"];
    this.#digest = key ? secret.digest(`idempotency ${workspaceId} ${key}`) : undefined;
    this.#request = key ? hash("sha256", canonicalJson([routeOptions.url, params, body])) : "";
  }

  /** The id of what an earlier request with this key made. */
  async earlier(db: Db): Promise<number | undefined> {
    if (!this.#digest) return undefined;
    const query = db.selectFrom("idempotency_keys").selectAll().where("digest", "=", this.#digest);
    const row = await query.executeTakeFirst();
    if (!row || row.request === this.#request) return row?.subject_id;
    const message = "X-Idempotency-Key: it was used for a different request";
    throw new Refusal(409, message, { code: "IDEMPOTENCY_CONFLICT" });
  }

  /** Runs `work` unless an earlier request has. The key is stored in the same transaction. */
  async make(tx: Tx, work: () => Promise<number>): Promise<number> {
    await takeLock(tx, "events");
    const earlier = await this.earlier(tx.db);
    if (earlier !== undefined) return earlier;
    const subject_id = await work();
    const [digest, request] = [this.#digest, this.#request];
    if (digest)
      await tx.db.insertInto("idempotency_keys").values({ digest, request, subject_id }).execute();
    return subject_id;
  }
}
