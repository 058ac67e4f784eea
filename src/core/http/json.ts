// Parsed JSON can take forty times the memory of its text. So the number of values is limited as
// well as the bytes, and is checked before the values are built.
import type { FastifyInstance } from "fastify";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { oneLine } from "../../lib/text.ts";
import { Refusal } from "./refusal.ts";

/** The largest registration has 500 vaults with 30,000 txids. */
const REQUEST_LIMITS = { values: 50_000, containers: 5000 };

/** The largest files have 21,000 transactions of three fields each, none of them near a megabyte. */
const FILE_LIMITS = { values: 150_000, depth: 16, valueLength: 2 ** 20, bytesOutsideList: 2 ** 22 };

/** Stops counting once it is past `max`. */
function occurrences(text: string, characters: string, max: number): number {
  let count = 0;
  for (const character of characters) {
    for (let at = text.indexOf(character); at >= 0 && count <= max; count++)
      at = text.indexOf(character, at + 1);
  }
  return count;
}

export function addJsonParser(
  server: Pick<
    FastifyInstance,
    "getDefaultJsonParser" | "addContentTypeParser" | "removeContentTypeParser"
  >,
  { mayBeEmpty = false } = {},
): void {
  const parse = server.getDefaultJsonParser("error", "error");
  const { values, containers } = REQUEST_LIMITS;
  server.removeContentTypeParser("application/json");
  server.addContentTypeParser<string>(
    "application/json",
    { parseAs: "string" },
    (request, body, done) => {
      if (body === "" && mayBeEmpty) return done(null, undefined);
      if (
        occurrences(body, ",", values) > values ||
        occurrences(body, "{[", containers) > containers
      )
        return done(new Refusal(413, "body: it holds more values than any request needs"));
      return parse(request, body, done);
    },
  );
}

/** Thrown for text that is not JSON, with the reason. */
export class NotJson extends Error {}

/** The one large array in a file. `check` throws for a bad item, or returns the part to keep. */
export interface LongList {
  field: string;
  check(item: unknown, index: number): unknown;
}

/** Parses a file as it arrives, and stops as soon as it exceeds a limit. */
export async function parseJsonFile(
  text: AsyncIterable<string | Buffer>,
  list?: LongList,
): Promise<unknown> {
  const { JSONParser, TokenType } = await import("@streamparser/json");
  const paths = list ? ["$", `$.${list.field}.*`] : ["$"];
  const parser = new JSONParser({ paths, stringBufferSize: 65_536 });
  const overLimit = (what: string): Refusal => new Refusal(413, `file: ${what} than any such file`);
  const found: unknown[] = [];
  let [values, depth, bytesSinceToken, bytesSinceItem] = [0, 0, 0, 0];
  parser.onValue = ({ value, key, parent, stack }) => {
    if (stack.length === 0) found.push(value);
    else if (list && Array.isArray(parent) && typeof key === "number") {
      (parent as unknown[])[key] = list.check(value, key);
      bytesSinceItem = 0;
    }
  };
  parser.onToken = ({ token }) => {
    const opens = token === TokenType.LEFT_BRACE || token === TokenType.LEFT_BRACKET;
    if (token === TokenType.RIGHT_BRACE || token === TokenType.RIGHT_BRACKET) depth--;
    if (opens && ++depth > FILE_LIMITS.depth) throw overLimit("is nested more deeply");
    if ((opens || token === TokenType.COMMA) && ++values > FILE_LIMITS.values)
      throw overLimit("holds more values");
    bytesSinceToken = 0;
  };
  const parsing = (step: () => void): void => {
    try {
      step();
    } catch (error) {
      throw error instanceof Refusal || error instanceof SetupError
        ? error
        : new NotJson(oneLine(reasonOf(error)));
    }
  };
  for await (const piece of text) {
    bytesSinceToken += piece.length;
    bytesSinceItem += piece.length;
    if (list && bytesSinceItem > FILE_LIMITS.bytesOutsideList)
      throw overLimit(`holds more beside its ${list.field}`);
    // After an oversized value, keep reading without parsing: if the whole file is too large, that
    // is the clearer error.
    if (bytesSinceToken <= FILE_LIMITS.valueLength) parsing(() => parser.write(piece));
  }
  if (bytesSinceToken > FILE_LIMITS.valueLength) throw overLimit("holds a longer value");
  if (!parser.isEnded) parsing(() => parser.end());
  if (found.length === 0) throw new NotJson("it holds no value");
  return found[0];
}
