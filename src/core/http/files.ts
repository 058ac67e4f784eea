import { Readable } from "node:stream";
import { finished, pipeline } from "node:stream/promises";
import { createGunzip } from "node:zlib";
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { yieldIfBusy } from "../../lib/batches.ts";
import { codeOf, reasonOf } from "../../lib/errors.ts";
import { FairQueue } from "../../lib/fair-queue.ts";
import { encodingOf } from "../../lib/text.ts";
import { Refusal, tooLarge } from "./refusal.ts";
import type { Server } from "./server.ts";

export const fileBody = z.unknown().meta({ type: "string", format: "binary" });

/** An upload can take 100 MB of memory, so only a few are read at a time. */
const uploads = new FairQueue(4);

type Bytes = AsyncIterable<Buffer>;

/** Adds routes that get their body as a stream, whatever its Content-Type. */
export function addFileRoutes(api: Server, add: (routes: Server) => void): void {
  void api.register(async (routes: Server) => {
    routes.removeAllContentTypeParsers();
    routes.addContentTypeParser("*", async (_: unknown, body: Readable) => body);
    add(routes);
  });
}

/** Gives `work` the uploaded file. Uploads queue by `uploader`, so that nobody can take every slot. */
export async function receiveFile<T>(
  request: FastifyRequest,
  uploader: string,
  work: (file: Bytes) => Promise<T>,
): Promise<T> {
  const limit = request.routeOptions.bodyLimit;
  if (Number(request.headers["content-length"]) > limit) throw tooLarge(limit);
  const body = request.body instanceof Readable ? request.body : Readable.from([]);
  const file = limited(body.iterator({ destroyOnReturn: false }), limit, tooLarge(limit));
  try {
    return await uploads.run(uploader, () => work(file));
  } finally {
    await file.return(undefined);
    // Read the rest: a client whose upload is cut off would never see the error reply.
    await finished(body.resume()).catch(() => {});
  }
}

async function* limited(bytes: Bytes, limit: number, refusal: Refusal): AsyncGenerator<Buffer> {
  let size = 0;
  for await (const chunk of bytes) {
    size += chunk.length;
    if (size > limit) throw refusal;
    yield chunk;
    await yieldIfBusy();
  }
}

/** Returns the first two bytes, and a stream that still begins with them. */
async function peek(bytes: Bytes): Promise<[Buffer, Bytes]> {
  const chunks = bytes[Symbol.asyncIterator]();
  let start: Buffer = Buffer.of();
  while (start.length < 2) {
    const next = await chunks.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* whole(): AsyncGenerator<Buffer> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  return [start.subarray(0, 2), whole()];
}

/** Decompresses a file if it is gzipped, and otherwise passes it through. */
export async function* unzipped(bytes: Bytes, limit: number): AsyncGenerator<Buffer> {
  const [start, whole] = await peek(bytes);
  if (start.toString("hex") !== "1f8b") return yield* whole;
  const gunzip = createGunzip({ chunkSize: 65_536 });
  // An error in the upload destroys `gunzip`, so the loop below throws it.
  pipeline(whole, gunzip).catch(() => {});
  try {
    yield* limited(
      gunzip,
      limit,
      new Refusal(413, `file: is over ${limit / 2 ** 20} MB when unzipped`),
    );
  } catch (error) {
    if (!codeOf(error)?.startsWith("Z_")) throw error;
    throw new Refusal(400, `file: is a damaged gzip (${reasonOf(error)})`);
  }
}

/** Yields a UTF-8 file's bytes as they are, and decodes any other encoding to strings. */
export async function* decoded(bytes: Bytes): AsyncGenerator<string | Buffer> {
  const [start, whole] = await peek(bytes);
  if (start.length === 0) throw new Refusal(400, "file: is empty. Send it as the request's body");
  if (encodingOf(start) === "utf-8") return yield* whole;
  const decoder = new TextDecoder(encodingOf(start));
  for await (const chunk of whole) yield decoder.decode(chunk, { stream: true });
  yield decoder.decode();
}
