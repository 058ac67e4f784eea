// The benchmark uses this too, so it is plain JavaScript.
import { createHash } from "node:crypto";

/** Txids of strangers' transactions. The same seed gives the same ones. */
export function crowdOf(count, seed = "crowd") {
  const bytes = createHash("shake256", { outputLength: 32 * count })
    .update(seed)
    .digest();
  return Array.from({ length: count }, (_, n) => bytes.toString("hex", 32 * n, 32 * (n + 1)));
}

/** Has an Esplora stand-in list so many more txids than its chain's mempool holds. */
export function crowd(server, count) {
  const list = JSON.stringify(crowdOf(count)).slice(0, -1);
  server.intercept = ({ url }, response) => {
    if (!url.endsWith("/mempool/txids")) return false;
    const ours = [...server.chain.mempool.keys()].map((txid) => `,"${txid}"`).join("");
    return response.end(`${list}${ours}]`);
  };
}
