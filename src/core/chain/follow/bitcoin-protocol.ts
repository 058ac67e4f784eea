import { setImmediate } from "node:timers/promises";
import { type Header, minedAt, parseHeader, scanBlock } from "../../../lib/bitcoin/block.ts";
import { type Hash, MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { type Network, wrongNetwork } from "../../../lib/bitcoin/networks.ts";
import { type ScannedTx, scanTransaction } from "../../../lib/bitcoin/transaction.ts";
import { checkProofOfWork } from "../../../lib/bitcoin/work.ts";
import { HOUR, type Millis } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import type { Urgency } from "../../net/scheduler.ts";
import type { SeenTx, Source } from "../sources/source.ts";
import { type Protocol, WrongNetworkError } from "./protocol.ts";

/** Bitcoin goes this long without a block about once in three years. */
const STALL: Millis = 2 * HOUR;

/** What it returns has been checked against the hash that was asked for. */
export function bitcoinProtocol(network: Network): Protocol<Source, SeenTx> {
  function headerOf(bytes: Buffer, hash: Hash): Header {
    const header = parseHeader(bytes);
    if (header.hash !== hash) throw new MalformedError("it is a different block");
    checkProofOfWork(network, header);
    return header;
  }

  return {
    staleBlocks: 3,
    stallAfter: network.consensus && STALL,
    identify: (source) => checkNetwork(source, network),
    filters: (source) => !source.block,
    async block(source, { hash, height }, urgency) {
      if (!source.block) return source.provenBlock?.({ hash, height }, urgency);
      const bytes = await source.block(hash, urgency);
      if (!bytes) return undefined;
      const block = checked(`block ${hash}`, () => {
        headerOf(bytes, hash);
        return { ...scanBlock(bytes, { withWitnesses: true }), minedAt: minedAt(bytes) };
      });
      // Parsing a full block and looking it up both take long, so let other work run in between.
      await setImmediate();
      return block;
    },
    async header(source, hash) {
      const bytes = await source.header(hash);
      return bytes && checked(`header ${hash}`, () => headerOf(bytes, hash));
    },
  };
}

export async function transactionFrom(
  source: Source,
  txid: Hash,
  urgency?: Urgency,
): Promise<ScannedTx | undefined> {
  const bytes = await source.transaction(txid, urgency);
  if (!bytes) return undefined;
  return checked(`transaction ${txid}`, () => {
    const transaction = scanTransaction(bytes);
    if (transaction.txid !== txid) throw new MalformedError("it is a different transaction");
    return transaction;
  });
}

export async function checkNetwork(source: Source, network: Network): Promise<void> {
  if (network.name === "regtest") return;
  const genesis = await source.hashAt(0, "block");
  if (!genesis) {
    if (network.consensus) throw new Error("it does not show its first block");
    return;
  }
  const actual = wrongNetwork(network, genesis);
  if (actual) throw new WrongNetworkError(`refused: it is on ${actual}, not ${network.name}`);
}

function checked<T>(what: string, check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw new MalformedError(`it sent a bad ${what} (${reasonOf(error)})`);
  }
}
