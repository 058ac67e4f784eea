// Two machines each hold one ephemeral key, so the vault is safe if either deletes its key.
import { Transaction } from "@scure/btc-signer";
import { inBatches } from "../batches.ts";
import { LENIENT, readPsbt, writePsbt } from "../bitcoin/psbt.ts";
import { assembleAndVerify, type Created, planAndSign, type VaultOptions } from "./create.ts";
import type { EphemeralKey } from "./ephemeral.ts";
import { reading, VaultError } from "./errors.ts";
import { parseFile, write } from "./formats.ts";
import { type Draft, Plan } from "./plan.ts";
import { p2wsh } from "./scripts.ts";
import { type Progress, type Signatures, signAll } from "./signatures.ts";
import { checkPayees } from "./store.ts";
import { type Terms, termsAsJson } from "./terms.ts";
import { outpointOf } from "./vault.ts";
import type { Wallets } from "./wallets.ts";

function psbtsOf(
  drafts: Draft[],
  signer?: { key: string; signatures: Signatures },
): Promise<string[]> {
  const psbtOf = ({ txid, unsigned, inputs }: Draft): string => {
    const psbt = Transaction.fromRaw(unsigned, LENIENT);
    for (const [n, { sats, lock }] of inputs.entries()) {
      const signature = signer?.signatures.get(txid)?.[n];
      const partialSig: [Buffer, Buffer][] | undefined = signer &&
        signature && [[Buffer.from(signer.key, "hex"), signature]];
      psbt.updateInput(
        n,
        { witnessUtxo: { amount: sats, script: p2wsh(lock) }, witnessScript: lock, partialSig },
        true,
      );
    }
    return writePsbt(psbt);
  };
  return inBatches(drafts, async (batch) => batch.map(psbtOf));
}

/** Reads PSBTs, which have to be those of `drafts`, in order. `take` gets each. */
function readEach<T>(
  what: string,
  psbts: string[],
  drafts: Draft[],
  take: (psbt: Transaction, draft: Draft) => T,
): T[] {
  const mismatch = new VaultError(`Cannot use ${what}: its PSBTs are not those of this vault.`);
  if (psbts.length !== drafts.length) throw mismatch;
  return drafts.map((draft, at) => {
    const psbt = reading(what, () => readPsbt(psbts[at] as string));
    if (!draft.unsigned.equals(psbt.unsignedTx)) throw mismatch;
    return take(psbt, draft);
  });
}

function signaturesIn(what: string, psbts: string[], drafts: Draft[], key = ""): Signatures {
  const publicKey = Buffer.from(key, "hex");
  const entries = readEach(what, psbts, drafts, (psbt, { txid, inputs, name }) => {
    const signatures = inputs.map((_, n) => {
      const found = psbt.getInput(n).partialSig?.find(([signer]) => publicKey.equals(signer));
      if (found) return Buffer.from(found[1]);
      throw new VaultError(`Cannot use ${what}: it lacks a signature for ${name}.`);
    });
    return [txid, signatures] as const;
  });
  return new Map(entries);
}

/**
 * The first machine plans and signs. `request` goes to the machine that holds the key `cosigner`,
 * and `pending` stays here for `finishVault`. Only `pending` has this machine's signatures, so the
 * files that travel are not enough to assemble a burn.
 */
export async function beginVault(
  options: VaultOptions,
  cosigner: string,
): Promise<{ request: string; pending: string }> {
  if (!/^0[23][0-9a-f]{64}$/i.test(cosigner.trim())) {
    throw new VaultError("The cosigner's key must be the 66 hex digits that `vault cosign` shows.");
  }
  const { plan, wallets, funding, drafts, signers } = await planAndSign(
    options,
    cosigner.trim().toLowerCase(),
  );
  const content = {
    terms: termsAsJson(plan.terms),
    wallets,
    outpoint: outpointOf(plan, funding),
    burns: options.burns ?? false,
  };
  const signer = {
    key: plan.terms.ephemeralKeys[0] as string,
    signatures: signers[0] as Signatures,
  };
  return {
    request: write("cosign-request", { ...content, psbts: await psbtsOf(drafts) }),
    pending: write("vault-pending", { ...content, funding, psbts: await psbtsOf(drafts, signer) }),
  };
}

/** What the second machine is asked to sign. A person has to check it first. */
export interface CosignRequest {
  terms: Terms;
  wallets: Wallets;
  burns: boolean;
  drafts: Draft[];
}

/** Plans the tree again from the request's terms, so that no other transaction gets signed. */
export async function readRequest(
  file: Uint8Array | string,
  { publicKey }: EphemeralKey,
): Promise<CosignRequest> {
  const what = "the request";
  const { terms, wallets, outpoint, burns, psbts } = parseFile("cosign-request", what, file);
  if (terms.ephemeralKeys[1] !== publicKey) {
    throw new VaultError(`The request is for another cosigner's key. This one is ${publicKey}.`);
  }
  const drafts = await new Plan(terms, { burns }).drafts(outpoint);
  checkPayees({ terms, wallets });
  readEach(what, psbts, drafts, () => {});
  return { terms, wallets, burns, drafts };
}

/** Signs, wipes the key, and returns the reply. */
export async function cosign(
  { drafts }: CosignRequest,
  key: EphemeralKey,
  progress?: Progress,
): Promise<string> {
  return write("cosign-reply", {
    psbts: await psbtsOf(drafts, {
      key: key.publicKey,
      signatures: await signAll(key, drafts, progress),
    }),
  });
}

export async function finishVault(
  pending: Uint8Array | string,
  reply: Uint8Array | string,
  progress?: Progress,
): Promise<Created> {
  const [ours, theirs] = ["the pending vault", "the reply"];
  const { terms, wallets, funding, burns, psbts } = parseFile("vault-pending", ours, pending);
  const answer = parseFile("cosign-reply", theirs, reply);
  const plan = new Plan(terms, { burns });
  const drafts = await plan.drafts(outpointOf(plan, funding));
  const signers = [
    signaturesIn(ours, psbts, drafts, terms.ephemeralKeys[0]),
    signaturesIn(theirs, answer.psbts, drafts, terms.ephemeralKeys[1]),
  ];
  return assembleAndVerify({ plan, wallets, funding, drafts, signers }, progress);
}
