import { MempoolServer } from "./mempool-server.ts";

const PAGE = 10;

/** A self-hosted mempool with `BACKEND=electrum`, which is its default in Docker. */
export class ElectrumBackedMempool extends MempoolServer {
  /** Its Electrum server refuses a longer history. */
  longestHistory = 500;

  async answer(request) {
    const { pathname, searchParams } = new URL(request.url, this.url);
    const [, , kind, id, ...rest] = pathname.split("/");
    const missing = { status: 404, body: `Cannot GET ${pathname}` };
    if (kind === "fee-estimates" || rest[0] === "outspend") return missing;
    if (kind === "block" && rest[0] === "status") return missing;
    if (pathname === "/api/v1/fees/recommended")
      return { status: 200, body: { fastestFee: this.relay.estimate ?? 1, halfHourFee: 1 } };
    if (kind === "scripthash")
      return rest.length > 1 ? missing : this.#history(id, rest, searchParams.get("after_txid"));
    const known = kind === "tx" && id && this.chain.find(id);
    if (rest[0] === "status" && !known)
      return { status: 404, body: { error: "No such transaction" } };
    if (rest[0] === "outspends" && !known) return { status: 500, body: { error: "Failed" } };
    const { status, body } = await super.answer(request);
    if (rest[0] === "outspends") return { status, body: body.map(({ spent }) => ({ spent })) };
    if (status !== 400) return { status, body };
    const code = /missingorspent/.test(body) ? -25 : /utxo set/.test(body) ? -27 : -26;
    return { status, body: { error: `sendrawtransaction RPC error: ${JSON.stringify({ code })}` } };
  }

  #history(scriptHash, [detail], after) {
    if (!this.indexesScripts)
      return { status: 405, body: { error: "Address lookups cannot be used" } };
    const all = this.historyOf(scriptHash);
    if (all.length > this.longestHistory)
      return { status: 413, body: { error: "history too long" } };
    const mined = all.filter(({ status }) => status.confirmed).length;
    const counts = {
      chain_stats: { tx_count: mined },
      mempool_stats: { tx_count: all.length - mined },
    };
    if (!detail) return { status: 200, body: counts };
    // An unknown cursor gets the first page, and so does the first txid.
    const found = all.findIndex(({ txid }) => txid === after);
    const start = found > 0 ? found + 1 : 0;
    const blanked = (input) => (/^0+$/.test(input.txid) ? { txid: "", vout: 0 } : input);
    const page = all.slice(start, start + PAGE).map((tx) => ({ ...tx, vin: tx.vin.map(blanked) }));
    return { status: 200, body: page };
  }
}
