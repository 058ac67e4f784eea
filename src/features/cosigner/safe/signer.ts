import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { tipOf } from "../../../core/chain/tracker/status.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Store, Tx } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { SECOND } from "../../../lib/clock.ts";
import { Unanswered } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { dropQueuedJob, ensureJob, stationOn } from "../../gas/index.ts";
import { ETHER, outcomeOfSafeSpend } from "../../wallets/index.ts";
import type {
  Balance,
  ChainSigner,
  Cosigned,
  DepositDetails,
  Draft,
  PreparedWallet,
  SendResult,
  SigningRequest,
  SpendOutcome,
} from "../chain-signer.ts";
import { type Asset, tokenOf } from "../effects.ts";
import { SPEND_HELD } from "../gas-guard.ts";
import type { GuardedWallet, SafeTerms } from "../guarded-wallets.ts";
import { recordKeyProof, testedWithBackup } from "../key-proof.ts";
import type { NewWallet, SpendOrder } from "../orders.ts";
import type { CosignerParts } from "../parts.ts";
import { effectsOf, type Spend } from "../spends.ts";
import {
  allAssetsOf,
  assetsOf,
  balancesOf,
  incomingTransfers,
  messageOf,
  tokensOn,
} from "./balances.ts";
import { prepareSafe } from "./creation.ts";
import {
  claimOf,
  draftSafe,
  nextNonce,
  requireFeasible,
  requireNoOpenPayment,
  type SafeContext,
  SilentToken,
} from "./drafting.ts";
import { codeHashAt, nonceOf, ownersOf, whyUnfit } from "./inspection.ts";
import {
  etherAsset,
  executionOf,
  hashOf,
  type OwnerSignature,
  ownerSignatureSchema,
  readSignature,
  signHash,
  testMessageOf,
  typedDataOf,
} from "./transaction.ts";

export { addKeyRoute } from "./creation.ts";

/** Local chains, Sepolia, Holesky, Hoodi, and Base's and Optimism's Sepolia. Any other may have value. */
const TEST_CHAIN_IDS = [1337, 31_337, 11_155_111, 17_000, 560_048, 84_532, 11_155_420];

const termsOf = ({ terms }: GuardedWallet): SafeTerms => terms as SafeTerms;
const signatureOf = ({ signature }: Spend): OwnerSignature =>
  parseColumn(ownerSignatureSchema, signature as string, "spends.signature");
const subjectOf = (spend: Spend): string =>
  `wallet ${spend.guarded_id} ${claimOf(messageOf(spend))}`;

export class SafeSigner implements ChainSigner {
  readonly network: string;
  /** Short, because sending again only reads the state of the gas station's job. */
  readonly pauses = { unsent: SECOND, sent: 4 * SECOND };
  readonly #parts: CosignerParts;
  readonly #evmClient: EvmClient;

  constructor(parts: CosignerParts, evmClient: EvmClient) {
    this.network = evmClient.name;
    this.#parts = parts;
    this.#evmClient = evmClient;
  }

  #context(wallet: GuardedWallet): SafeContext {
    return { parts: this.#parts, evmClient: this.#evmClient, wallet };
  }

  async isTestNetwork(): Promise<boolean> {
    return TEST_CHAIN_IDS.includes(await this.#evmClient.chainId());
  }

  assets(workspaceId: number, tokens: string[] = []): Promise<Asset[]> {
    return assetsOf(this.#parts, this.#evmClient, workspaceId, tokens);
  }

  prepareWallet(workspaceId: number, newWallet: NewWallet): Promise<PreparedWallet> {
    return prepareSafe(this.#parts, this.#evmClient, workspaceId, newWallet);
  }

  async deploy(store: Store, wallet: GuardedWallet): Promise<boolean> {
    const [{ address, deployment }, subject] = [termsOf(wallet), `wallet ${wallet.id} deployment`];
    const tip = await tipOf(store.db, this.network);
    if (tip && (await codeHashAt(this.#evmClient, address, tip))) {
      const fault = await whyUnfit(this.#evmClient, address);
      if (fault) throw new Error(`the Safe at ${address} is not as it was ordered: ${fault}`);
      // Someone else may have deployed it, which makes our queued deployment needless.
      await store.write((tx) => dropQueuedJob(tx, subject));
      return true;
    }
    const { to: recipient, data } = deployment as NonNullable<typeof deployment>;
    const station = await stationOn(store.db, wallet.workspace_id, this.network);
    await ensureJob(
      store,
      station,
      { purpose: "deployment", subject, recipient, data },
      this.#parts.clock.now(),
    );
    return false;
  }

  async balances(wallet: GuardedWallet): Promise<Balance[]> {
    const all = await balancesOf(
      this.#parts,
      this.#evmClient,
      wallet,
      await allAssetsOf(this.#parts, this.#evmClient, wallet.workspace_id, []),
    );
    return all.filter(({ asset, total }) => total > 0n || !tokenOf(asset));
  }

  draft(wallet: GuardedWallet, order: SpendOrder): Promise<Draft> {
    return draftSafe(this.#context(wallet), order);
  }

  requireNoOpenPayment(wallet: GuardedWallet): Promise<void> {
    return requireNoOpenPayment(this.#context(wallet));
  }

  claimsOf(spend: Pick<Spend, "body">): string[] {
    return [claimOf(messageOf(spend))];
  }

  async signingRequest(wallet: GuardedWallet, spend: Spend): Promise<SigningRequest> {
    return { typedData: typedDataOf(termsOf(wallet), messageOf(spend)) };
  }

  /** Any current owner but Belfry may sign, so that the user can rotate a key. */
  async #requireOwner(
    wallet: GuardedWallet,
    signer: Hex | undefined,
    what = "spend",
  ): Promise<void> {
    const { address, keys } = termsOf(wallet);
    const owners = async (): Promise<Hex[]> =>
      wallet.ready ? (await ownersOf(this.#evmClient, address)).owners : [keys.user, keys.backup];
    if (signer && signer !== keys.belfry && (await owners()).includes(signer)) return;
    const fault = signer
      ? `is not an owner's signature of this ${what}'s typedData`
      : "must be 65 bytes in hex, as eth_signTypedData_v4 gives them";
    throw new Refusal(400, `signature: ${fault}`, { code: "BAD_SIGNATURE" });
  }

  async verifySignatures(wallet: GuardedWallet, spend: Spend, given: string): Promise<string> {
    const signed = await readSignature(spend.digest as Hex, given);
    await this.#requireOwner(wallet, signed?.signer);
    if (signed?.signer !== termsOf(wallet).keys.backup) await recordKeyProof(this.#parts, wallet);
    return JSON.stringify(signed);
  }

  async testRequest(wallet: GuardedWallet): Promise<SigningRequest> {
    return { typedData: typedDataOf(termsOf(wallet), testMessageOf(termsOf(wallet))) };
  }

  async verifyTest(wallet: GuardedWallet, given: string): Promise<void> {
    const safe = termsOf(wallet);
    const signed = await readSignature(hashOf(safe, testMessageOf(safe)), given);
    await this.#requireOwner(wallet, signed?.signer, "test");
    if (signed?.signer === safe.keys.backup) throw testedWithBackup();
  }

  async recheck(wallet: GuardedWallet, spend: Spend): Promise<void> {
    try {
      await requireFeasible(this.#context(wallet), messageOf(spend), effectsOf(spend));
    } catch (error) {
      throw error instanceof SilentToken ? new Unanswered(error.message) : error;
    }
    await this.#requireOwner(wallet, signatureOf(spend).signer);
  }

  async cosign(wallet: GuardedWallet, spend: Spend, privateKey: string): Promise<Cosigned> {
    const { digest } = spend;
    const ours = {
      signer: termsOf(wallet).keys.belfry,
      signature: await signHash(digest as Hex, privateKey as Hex),
    };
    const signed = executionOf(messageOf(spend), [signatureOf(spend), ours]);
    const { payments, oddities } = effectsOf(spend);
    const sent = payments
      .filter(({ allowance }) => !allowance)
      .map(({ asset, amount }) => [tokenOf(asset) ?? ETHER, amount]);
    const tokens = oddities.length > 0 ? null : { [ETHER]: "0", ...Object.fromEntries(sent) };
    return {
      signed,
      hash: null,
      authorization: { digest, cover: messageOf(spend).operation === 1 ? "delegated" : tokens },
    };
  }

  async send(store: Store, wallet: GuardedWallet, spend: Spend): Promise<SendResult> {
    const recipient = termsOf(wallet).address;
    const [due, { nonce }] = [await nonceOf(this.#evmClient, recipient), messageOf(spend)];
    const gap = due < nonce ? await nextNonce(this.#context(wallet)) : nonce;
    if (gap < nonce)
      return {
        error: `Nothing has the Safe's nonce ${gap}, which comes first. The next spend that you make takes it.`,
      };
    // Sent too early, it would revert. If its nonce is used, `outcomeOf` will find out by what.
    if (due !== nonce) return {};
    const station = await stationOn(store.db, wallet.workspace_id, this.network);
    const wanted = {
      purpose: "execution",
      subject: subjectOf(spend),
      recipient,
      data: spend.signed as Hex,
    } as const;
    const { hash, error } = await ensureJob(store, station, wanted, this.#parts.clock.now());
    if (error === SPEND_HELD) return {};
    return error ? { error } : { hash: hash ?? undefined };
  }

  async outcomeOf(wallet: GuardedWallet, spend: Spend): Promise<SpendOutcome | undefined> {
    const { db } = this.#parts.store;
    const [tip, { address }] = [await tipOf(db, this.network), termsOf(wallet)];
    if (!tip || !(await codeHashAt(this.#evmClient, address, tip))) return undefined;
    if ((await nonceOf(this.#evmClient, address, tip)) <= messageOf(spend).nonce) return undefined;
    const outcome = await outcomeOfSafeSpend(db, wallet, spend.digest as Hex, tip);
    return outcome.state === "unknown" ? undefined : outcome;
  }

  settled(tx: Tx, _: GuardedWallet, spend: Spend): Promise<void> {
    return dropQueuedJob(tx, subjectOf(spend));
  }

  async inspectDeposit(
    wallet: GuardedWallet,
    hash: string,
    wanted: boolean,
  ): Promise<DepositDetails> {
    const incoming = wanted
      ? await incomingTransfers(this.#parts.store.db, wallet, [hash], false)
      : [];
    const byAsset = groupBy(incoming, ({ assetId }) => assetId);
    const tokens = await tokensOn(
      this.#evmClient,
      [...byAsset.keys()].flatMap((id) => tokenOf({ id }) ?? []).slice(0, 100),
    );
    const amounts = [etherAsset(this.network), ...tokens]
      .filter(({ id }) => byAsset.has(id))
      .map((asset) => ({
        asset,
        amount: String(sum(byAsset.get(asset.id)?.map(({ value }) => value) ?? [])),
      }));
    const senders = [...new Set(incoming.map(({ from }) => from))].map((address) => ({
      address,
      payee: address,
    }));
    return { amounts, senders };
  }
}
