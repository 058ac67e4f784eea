import { merkleRoot } from "../lib/bitcoin/block.ts";
import {
  compactSize,
  type Hash,
  hashFromWire,
  hashToWire,
  sha256d,
  uint32,
} from "../lib/bitcoin/bytes.ts";
import { type Outpoint, type Output, parseTransaction } from "../lib/bitcoin/transaction.ts";

const REGTEST_BITS = 0x207fffff;

/** A transaction in wire format. Its signatures are filler: the practice chain checks none. */
export interface PracticeTx {
  txid: Hash;
  raw: Buffer;
  spends: Outpoint[];
}

export interface PracticeBlock {
  hash: Hash;
  raw: Buffer;
  transactions: PracticeTx[];
}

export function buildTransaction(
  spends: Outpoint[],
  outputs: Output[],
  { version = 2, witness: items = [Buffer.alloc(64, 1)] as Buffer[] } = {},
): PracticeTx {
  const amount = (sats: bigint): Buffer => Buffer.from(BigUint64Array.of(sats).buffer);
  const witness = Buffer.concat([
    compactSize(items.length),
    ...items.flatMap((item) => [compactSize(item.length), item]),
  ]);
  const raw = Buffer.concat([
    uint32(version),
    Buffer.of(0, 1),
    compactSize(spends.length),
    ...spends.flatMap((spent) => [spent, compactSize(0), uint32(0xfffffffd)]),
    compactSize(outputs.length),
    ...outputs.flatMap(({ sats, script }) => [amount(sats), compactSize(script.length), script]),
    ...spends.map(() => witness),
    uint32(0),
  ]);
  return { txid: parseTransaction(raw).txid, raw, spends };
}

/** Mines a block at regtest's difficulty, which about every second nonce meets. */
export function buildBlock(
  previous: Hash,
  time: number,
  transactions: PracticeTx[],
): PracticeBlock {
  const root = merkleRoot(Buffer.concat(transactions.map(({ txid }) => hashToWire(txid))));
  const fields = [
    uint32(0x20000000),
    hashToWire(previous),
    root,
    uint32(time),
    uint32(REGTEST_BITS),
  ];
  for (let nonce = 0; ; nonce++) {
    const header = Buffer.concat([...fields, uint32(nonce)]);
    const hash = hashFromWire(sha256d(header));
    if (hash >= "7fffff") continue;
    const body = transactions.map(({ raw }) => raw);
    return { hash, transactions, raw: Buffer.concat([header, compactSize(body.length), ...body]) };
  }
}
