import { EphemeralKey } from "./ephemeral.ts";
import { VaultError } from "./errors.ts";
import {
  type CoinFunding,
  type Funding,
  fundingTemplate,
  type PsbtFunding,
  payToVault,
} from "./funding.ts";
import { type Draft, Plan } from "./plan.ts";
import { assemble, type Progress, type Signatures, signAll, verifyAll } from "./signatures.ts";
import { verifyStore } from "./store.ts";
import { type Choices, checkChoices } from "./terms.ts";
import { outpointOf, type Vault, vaultOf } from "./vault.ts";
import { payeesOf, readWallets, type WalletChoices, type Wallets } from "./wallets.ts";

export const DEFAULTS = {
  shards: 10,
  delay: 144,
  step: 144,
  feeRate: 5,
  anchor: "p2a",
  covenant: "keys",
} as const;

type Optional<T> = { [Field in keyof T]?: T[Field] | undefined };

export interface VaultOptions extends Optional<Omit<Choices, "network">>, WalletChoices {
  network: Choices["network"];
  /** In sats. By default, all that the funding has. */
  amount?: bigint | undefined;
  funding: PsbtFunding | CoinFunding;
  /** Also sign a burn of every vault and every shard. */
  burns?: boolean | undefined;
  /** Any text, to be mixed into the ephemeral key. */
  dice?: string | undefined;
  /** This code is unaudited, so `bitcoin` is refused without this. */
  allowMainnet?: boolean | undefined;
  progress?: Progress | undefined;
}

export interface Created {
  vault: Vault;
  burns: Draft[];
}

/** A planned tree, with the signatures of those who have signed it. */
export interface SignedPlan {
  plan: Plan;
  wallets: Wallets;
  funding: Funding;
  drafts: Draft[];
  signers: Signatures[];
}

export function checkMainnet(network: Choices["network"], allowed = false): void {
  if (network !== "bitcoin" || allowed) return;
  throw new VaultError(
    "This code is unaudited, and a mistake in a vault loses its coins for good. To use mainnet all the same, say so with --allow-mainnet.",
  );
}

/** Plans a tree, and signs it with a new key that is wiped before this returns. */
export async function planAndSign(options: VaultOptions, cosigner?: string): Promise<SignedPlan> {
  const { network, burns = false, progress } = options;
  const choices: Choices = {
    network,
    shards: options.shards ?? DEFAULTS.shards,
    delay: options.delay ?? DEFAULTS.delay,
    step: options.step ?? DEFAULTS.step,
    feeRate: options.feeRate ?? DEFAULTS.feeRate,
    anchor: options.anchor ?? DEFAULTS.anchor,
    covenant: options.covenant ?? DEFAULTS.covenant,
  };
  checkChoices(choices);
  checkMainnet(network, options.allowMainnet);
  const wallets = readWallets(options, network);
  const payees = payeesOf(wallets, network, choices.shards);
  const template = await fundingTemplate(options.funding, { ...choices, amount: options.amount });
  const key = choices.covenant === "keys" ? new EphemeralKey(options.dice) : undefined;
  try {
    const ephemeralKeys = [key?.publicKey, cosigner].filter((one) => one !== undefined);
    const plan = new Plan(
      { ...choices, amount: template.amount, ...payees, ephemeralKeys },
      { burns },
    );
    const funding = payToVault(template, plan.script);
    const drafts = await plan.drafts(outpointOf(plan, funding));
    const signers = key ? [await signAll(key, drafts, progress)] : [];
    return { plan, wallets, funding, drafts, signers };
  } finally {
    key?.wipe();
  }
}

/** Adds the signatures to the transactions, and verifies the result. */
export async function assembleAndVerify(
  { plan, wallets, funding, drafts, signers }: SignedPlan,
  progress?: Progress,
): Promise<Created> {
  const signed = drafts.map((draft) => ({ ...draft, raw: assemble(draft, signers) }));
  const burns = signed.filter(({ kind }) => kind === "burn");
  const steps = signed.filter(({ kind }) => kind !== "burn");
  const vault = vaultOf(plan, wallets, funding, steps);
  await verifyStore(vault, progress);
  await verifyAll(plan.terms, burns, progress);
  return { vault, burns };
}

/**
 * Plans, signs and verifies a vault. It touches no disk and no network.
 * Keep `writeStore(vault)` safe before you sign `vault.funding.psbt`: nothing else can move the coins.
 *
 * @example
 * const { vault } = await createVault({ network: "signet", shards: 10, hot, cold, funding: { psbt } });
 */
export async function createVault(options: VaultOptions): Promise<Created> {
  return assembleAndVerify(await planAndSign(options), options.progress);
}
