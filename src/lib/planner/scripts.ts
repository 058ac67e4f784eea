// Part of the stored format: a store opens only if these give the same bytes as when it was made.
import { hash } from "node:crypto";
import { Script, type ScriptType } from "@scure/btc-signer";
import type { Terms } from "./terms.ts";
import type { Coin } from "./tree.ts";

const EMPTY = Buffer.of();

export const p2wsh = (script: Uint8Array): Buffer =>
  Buffer.concat([Buffer.of(0, 32), hash("sha256", script, "buffer")]);

/** Nodes refuse to broadcast a payment to a bare OP_RETURN, so a burn wraps it in P2WSH. */
export const UNSPENDABLE = p2wsh(Script.encode(["RETURN"]));

type ScriptFields = Pick<Coin, "kind" | "shards" | "delay">;

function branchesOf([first, ...others]: Buffer[]): ScriptType {
  return others.length === 0
    ? [first as Buffer]
    : ["IF", first as Buffer, "ELSE", ...branchesOf(others), "ENDIF"];
}

/** The script that only the planned transactions satisfy. NOP4 is OP_CHECKTEMPLATEVERIFY. */
function covenantOf({ covenant, ephemeralKeys }: Terms, templates: Buffer[]): ScriptType {
  if (covenant === "ctv") return [...branchesOf(templates), "NOP4"];
  return ephemeralKeys.flatMap(
    (key, n): ScriptType => [
      Buffer.from(key, "hex"),
      n === ephemeralKeys.length - 1 ? "CHECKSIG" : "CHECKSIGVERIFY",
    ],
  );
}

/**
 * The witness script of a vault or a shard. `templates` are the BIP 119 hashes of its spenders.
 * With ephemeral keys, a shard's script is the miniscript `andor(pk(hot),older(delay),…)`, which
 * signers understand.
 */
export function witnessScriptOf(
  terms: Terms,
  { kind, shards, delay }: ScriptFields,
  templates: Buffer[],
): Buffer {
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

/** The witness items that select the branch for the `nth` of a coin's `count` planned spenders. */
export function branchSelectors(
  { covenant }: Terms,
  { kind }: ScriptFields,
  nth: number,
  count: number,
): Buffer[] {
  const choice = [...(nth < count - 1 ? [Buffer.of(1)] : []), ...Array<Buffer>(nth).fill(EMPTY)];
  return [...(covenant === "ctv" ? choice : []), ...(kind === "shard" ? [EMPTY] : [])];
}

/** What it takes to spend one input: its witness script (`lock`) and branch selectors (`route`). */
export interface PlannedInput {
  sats: bigint;
  lock: Buffer;
  route: Buffer[];
}

/** `signatures` are in the order of the ephemeral keys. */
export function witnessOf(
  { lock, route }: Omit<PlannedInput, "sats">,
  signatures: Buffer[],
): Buffer[] {
  return [...signatures.toReversed(), ...route, lock];
}
