// A PSBT may hold megabytes, so a large one is read and written on a thread.

import { type Job, offload } from "../../../core/threads/pool.ts";
import { readPsbt, withoutParents } from "../../../lib/bitcoin/psbt.ts";
import { type Keys, lockAt, type Place } from "../../../lib/bitcoin/two-of-three.ts";
import { psbtOf, type SignedInput } from "./psbt.ts";
import { type Coin, inTurns, withLocks } from "./transaction.ts";

/** In bytes. Less is done sooner than a thread starts. */
const SMALL = 12_000;

/** About what an input's or a change output's keys and scripts take. */
const BYTES_PER_LOCK = 700;

/** All that Belfry takes from a PSBT that it is given. */
export interface Offer {
  unsigned: Uint8Array;
  inputs: SignedInput[];
}

interface Request {
  keys: Keys;
  unsigned: Uint8Array;
  coins: Coin[];
  parents: Map<string, Uint8Array>;
  change: Place[];
}

export function decodeOffer(bytes: Uint8Array): Offer {
  const psbt = readPsbt(bytes);
  const inputs = Array.from({ length: psbt.inputsLength }, (_, n) => {
    const { partialSig, tapScriptSig } = psbt.getInput(n);
    return { partialSig, tapScriptSig };
  });
  return { unsigned: psbt.unsignedTx, inputs };
}

export async function encodeRequest(request: Request): Promise<string> {
  const { keys, unsigned, coins, parents, change } = request;
  return psbtOf({
    keys,
    parents,
    unsigned: Buffer.from(unsigned),
    inputs: await withLocks(keys, coins),
    change: await inTurns(change, (place) => lockAt(keys, place)),
  });
}

async function run<Input, Output>(
  work: Job<Input, Output>["work"],
  input: Input,
  { size, owner }: { size: number; owner: string },
): Promise<Output> {
  return size <= SMALL ? work(input) : offload({ url: import.meta.url, work }, input, owner);
}

export async function readOffer(given: string, owner: string): Promise<Offer> {
  const bytes = withoutParents(given);
  return run(decodeOffer, bytes, { size: bytes.length, owner });
}

export function writeRequest(request: Request, owner: string): Promise<string> {
  const { unsigned, coins, parents, change } = request;
  const transactions = [unsigned, ...coins.map(({ name }) => parents.get(name.slice(0, 64)))];
  const size = transactions.reduce((sum, bytes) => sum + (bytes?.length ?? 0), 0);
  const locks = coins.length + change.length;
  return run(encodeRequest, request, { size: size + locks * BYTES_PER_LOCK, owner });
}
