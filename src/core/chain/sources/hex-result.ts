import { fromHex } from "../../../lib/bitcoin/bytes.ts";

const RESULT = /"result"\s*:\s*"/;

/** What a reply may hold besides its result. */
const MAX_REST = 16_384;

/**
 * Decodes the hex string in a JSON-RPC reply as it arrives. Parsing a full block's reply whole would
 * leave eight times the block's size to collect.
 */
export class HexResultScanner {
  readonly #pieces: Buffer[] = [];
  #state: "before" | "inside" | "after" = "before";
  #rest = "";
  /** A digit whose partner is in the next chunk. */
  #half = "";

  readonly push = (chunk: Buffer): void => {
    let text = chunk.toString("latin1");
    if (this.#state === "before") {
      const match = RESULT.exec(this.#rest + text);
      if (match) {
        const start = match.index + match[0].length - this.#rest.length;
        this.#rest += text.slice(0, start);
        text = text.slice(start);
        this.#state = "inside";
      }
    }
    if (this.#state === "inside") {
      const quote = text.indexOf('"');
      const digits = this.#half + (quote < 0 ? text : text.slice(0, quote));
      const cut = quote < 0 ? digits.length - (digits.length % 2) : digits.length;
      this.#pieces.push(fromHex(digits.slice(0, cut)));
      this.#half = digits.slice(cut);
      if (quote < 0) return;
      text = text.slice(quote);
      this.#state = "after";
    }
    this.#rest += text;
    if (this.#rest.length > MAX_REST) throw new Error("its reply holds more than a result");
  };

  /** `rest` is the reply with "" for its result. The caller has to check that. */
  end(): { rest: Buffer; bytes: Buffer } {
    return { rest: Buffer.from(this.#rest, "latin1"), bytes: Buffer.concat(this.#pieces) };
  }
}
