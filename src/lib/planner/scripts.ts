// Part of the stored format: a store opens only if these give the same bytes as when it was made.
import { hash } from "node:crypto";
import { Script, type ScriptType } from "@scure/btc-signer";
import type { Terms } from "./terms.ts";
import type { Coin } from "./tree.ts";

const EMPTY = Buffer.of();

export const p2wsh = (script: Uint8Array): Buffer =>
  Buffer.concat([Buffer.of(0, 32), hash("sha256", script, "buffer")]);

/** Nodes refuse to send coins to a bare OP_RETURN, so a burn hides it behind a hash. */
export const UNSPENDABLE = p2wsh(Script.encode(["RETURN"]));

type Locked = Pick<Coin, "kind" | "shards" | "delay">;

function choiceOf([first, ...others]: Buffer[]): ScriptType {
  return others.length === 0
    ? [first as Buffer]
    : ["IF", first as Buffer, "ELSE", ...choiceOf(others), "ENDIF"];
}

/** What only the planned transactions can satisfy. NOP4 is OP_CHECKTEMPLATEVERIFY. */
function covenantOf({ covenant, ephemeralKeys }: Terms, templates: Buffer[]): ScriptType {
  if (covenant === "ctv") return [...choiceOf(templates), "NOP4"];
  return ephemeralKeys.flatMap(
    (key, n): ScriptType => [
      Buffer.from(key, "hex"),
      n === ephemeralKeys.length - 1 ? "CHECKSIG" : "CHECKSIGVERIFY",
    ],
  );
}

/**
 * The witness script of a vault or a shard. `templates` are the hashes of its spenders.
 * With keys, a shard's is the miniscript `andor(pk(hot),older(delay),…)`, which signers understand.
 */
export function lockOf(terms: Terms, { kind, shards, delay }: Locked, templates: Buffer[]): Buffer {
  const planned = covenantOf(terms, templates);
  if (kind === "vault") return Buffer.from(Script.encode(planned));
  const hot = Buffer.from(terms.hotKeys[shards[0] - 1] ?? "", "hex");
  return Buffer.from(
    Script.encode([
      hot,
      "CHECKSIG",
      "NOTIF",
      ...planned,
      "ELSE",
      delay,
      "CHECKSEQUENCEVERIFY",
      "ENDIF",
    ]),
  );
}

/** The witness items that steer a lock to the `nth` of its `count` planned spenders. */
export function routeOf(
  { covenant }: Terms,
  { kind }: Locked,
  nth: number,
  count: number,
): Buffer[] {
  const choice = [...(nth < count - 1 ? [Buffer.of(1)] : []), ...Array<Buffer>(nth).fill(EMPTY)];
  return [...(covenant === "ctv" ? choice : []), ...(kind === "shard" ? [EMPTY] : [])];
}

/** How one input is unlocked. */
export interface Unlocking {
  sats: bigint;
  lock: Buffer;
  route: Buffer[];
}

/** `signatures` are in the order of the ephemeral keys. */
export function witnessOf(
  { lock, route }: Omit<Unlocking, "sats">,
  signatures: Buffer[],
): Buffer[] {
  return [...signatures.toReversed(), ...route, lock];
}
