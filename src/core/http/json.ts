// Parsed JSON can take forty times the memory of its text, so its size is checked as a number of
// values too, and before they are made.
import type { FastifyInstance } from "fastify";
import { reasonOf, SetupError } from "../../lib/errors.ts";
import { oneLine } from "../../lib/text.ts";
import { Refusal } from "./refusal.ts";

/** The largest registration has 500 vaults with 30,000 txids. */
const MOST_IN_A_REQUEST = { values: 50_000, containers: 5000 };

/** The largest files have 21,000 transactions of three fields each, none of them near a megabyte. */
const MOST_IN_A_FILE = { values: 150_000, depth: 16, valueLength: 2 ** 20, besideList: 2 ** 22 };

/** Counts no further than one past `most`. */
function occurrences(text: string, characters: string, most: number): number {
  let count = 0;
  for (const character of characters) {
    for (let at = text.indexOf(character); at >= 0 && count <= most; count++)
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
  const { values, containers } = MOST_IN_A_REQUEST;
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

/** The one long list of a file. `check` throws for a bad item, and returns what to keep of a good one. */
export interface LongList {
  field: string;
  check(item: unknown, index: number): unknown;
}

/** Parses a file's text as it arrives, and stops at the first sign that it is too much. */
export async function parseJsonFile(
  text: AsyncIterable<string | Buffer>,
  list?: LongList,
): Promise<unknown> {
  const { JSONParser, TokenType } = await import("@streamparser/json");
  const paths = list ? ["$", `$.${list.field}.*`] : ["$"];
  const parser = new JSONParser({ paths, stringBufferSize: 65_536 });
  const tooMuch = (what: string): Refusal => new Refusal(413, `file: ${what} than any such file`);
  const found: unknown[] = [];
  let [values, depth, unbroken, sinceItem] = [0, 0, 0, 0];
  parser.onValue = ({ value, key, parent, stack }) => {
    if (stack.length === 0) found.push(value);
    else if (list && Array.isArray(parent) && typeof key === "number") {
      (parent as unknown[])[key] = list.check(value, key);
      sinceItem = 0;
    }
  };
  parser.onToken = ({ token }) => {
    const opens = token === TokenType.LEFT_BRACE || token === TokenType.LEFT_BRACKET;
    if (token === TokenType.RIGHT_BRACE || token === TokenType.RIGHT_BRACKET) depth--;
    if (opens && ++depth > MOST_IN_A_FILE.depth) throw tooMuch("is nested more deeply");
    if ((opens || token === TokenType.COMMA) && ++values > MOST_IN_A_FILE.values)
      throw tooMuch("holds more values");
    unbroken = 0;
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
    unbroken += piece.length;
    sinceItem += piece.length;
    if (list && sinceItem > MOST_IN_A_FILE.besideList)
      throw tooMuch(`holds more beside its ${list.field}`);
    // The rest is only measured then, since the file's size may be the plainer fault.
    if (unbroken <= MOST_IN_A_FILE.valueLength) parsing(() => parser.write(piece));
  }
  if (unbroken > MOST_IN_A_FILE.valueLength) throw tooMuch("holds a longer value");
  if (!parser.isEnded) parsing(() => parser.end());
  if (found.length === 0) throw new NotJson("it holds no value");
  return found[0];
}
