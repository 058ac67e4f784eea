import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { BlockTree } from "../../../core/chain/follow/blocks.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Store, Tx } from "../../../core/store/store.ts";
import { sum } from "../../../lib/amounts.ts";
import { groupBy } from "../../../lib/batches.ts";
import { SECOND } from "../../../lib/clock.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { dropOrder, order, stationOn } from "../../gas/index.ts";
import { type EvmFacts, factsOf } from "../../wallets/index.ts";
import { type Asset, tokenOf } from "../effects.ts";
import type { Guarded, SafeTerms } from "../guarded.ts";
import type { Founding, Order } from "../orders.ts";
import type { CosignerParts } from "../parts.ts";
import type {
  Arrival,
  Balance,
  Cosigned,
  Dispatch,
  Draft,
  Fate,
  Foundation,
  Rail,
  SigningRequest,
} from "../rail.ts";
import { effectsOf, type Spend } from "../spends.ts";
import {
  claimOf,
  draftSafe,
  nextNonce,
  requireFeasible,
  requireTurn,
  type Site,
} from "./drafting.ts";
import { foundSafe } from "./founding.ts";
import { assetsOf, balancesOf, messageOf, receiptsIn, tokensOn } from "./holdings.ts";
import { codeHashAt, controlOf, faultOf, nonceOf } from "./inspection.ts";
import {
  etherOn,
  executionOf,
  type OwnerSignature,
  ownerSignatureSchema,
  readSignature,
  signHash,
  typedDataOf,
} from "./transaction.ts";

export { addKeyRoute } from "./founding.ts";

/** Local chains, Sepolia, Holesky, Hoodi, and Base's and Optimism's Sepolia. Any other may have value. */
const PRACTICE_CHAINS = [1337, 31_337, 11_155_111, 17_000, 560_048, 84_532, 11_155_420];

const termsOf = ({ terms }: Guarded): SafeTerms => terms as SafeTerms;
const signatureOf = ({ signature }: Spend): OwnerSignature =>
  parseColumn(ownerSignatureSchema, signature as string, "spends.signature");
const subjectOf = (spend: Spend): string =>
  `wallet ${spend.guarded_id} ${claimOf(messageOf(spend))}`;

export class SafeRail implements Rail {
  readonly network: string;
  /** Asking again only reads how the gas station is getting on. */
  readonly pauses = { unsent: SECOND, sent: 4 * SECOND };
  readonly #parts: CosignerParts;
  readonly #evmClient: EvmClient;

  constructor(parts: CosignerParts, evmClient: EvmClient) {
    this.network = evmClient.name;
    this.#parts = parts;
    this.#evmClient = evmClient;
  }

  #site(wallet: Guarded): Site {
    return { parts: this.#parts, evmClient: this.#evmClient, wallet };
  }

  async isForPractice(): Promise<boolean> {
    return PRACTICE_CHAINS.includes(await this.#evmClient.chainId());
  }

  assets(workspaceId: number, tokens: string[] = []): Promise<Asset[]> {
    return assetsOf(this.#parts, this.#evmClient, workspaceId, tokens);
  }

  found(workspaceId: number, founding: Founding): Promise<Foundation> {
    return foundSafe(this.#parts, this.#evmClient, workspaceId, founding);
  }

  async establish(store: Store, wallet: Guarded): Promise<boolean> {
    const [{ address, deployment }, subject] = [termsOf(wallet), `wallet ${wallet.id} deployment`];
    const tip = await new BlockTree(store.db, this.network).tip();
    if (tip && (await codeHashAt(this.#evmClient, address, tip))) {
      const fault = await faultOf(this.#evmClient, address);
      if (fault) throw new Error(`the Safe at ${address} is not as it was ordered: ${fault}`);
      // Anyone may have deployed it for us.
      await store.write((tx) => dropOrder(tx, subject));
      return true;
    }
    const { to: recipient, data } = deployment as NonNullable<typeof deployment>;
    const station = await stationOn(store.db, wallet.workspace_id, this.network);
    await order(
      store,
      station,
      { purpose: "deployment", subject, recipient, data },
      this.#parts.clock.now(),
    );
    return false;
  }

  async balances(wallet: Guarded): Promise<Balance[]> {
    const all = await balancesOf(
      this.#parts,
      this.#evmClient,
      wallet,
      await this.assets(wallet.workspace_id),
    );
    return all.filter(({ asset, total }) => total > 0n || !tokenOf(asset));
  }

  draft(wallet: Guarded, order: Order): Promise<Draft> {
    return draftSafe(this.#site(wallet), order);
  }

  requireTurn(wallet: Guarded): Promise<void> {
    return requireTurn(this.#site(wallet));
  }

  claimsOf(spend: Pick<Spend, "body">): string[] {
    return [claimOf(messageOf(spend))];
  }

  async request(wallet: Guarded, spend: Spend): Promise<SigningRequest> {
    return { typedData: typedDataOf(termsOf(wallet), messageOf(spend)) };
  }

  /** Whoever owns it now may sign, so that a key can be swapped for a new one. */
  async #requireOwner(wallet: Guarded, signer: Hex | undefined): Promise<void> {
    const { address, keys } = termsOf(wallet);
    if (
      signer &&
      signer !== keys.belfry &&
      (await controlOf(this.#evmClient, address)).owners.includes(signer)
    )
      return;
    const fault = signer
      ? "is not an owner's signature of this spend's typedData"
      : "must be 65 bytes in hex, as eth_signTypedData_v4 gives them";
    throw new Refusal(400, `signature: ${fault}`, { code: "BAD_SIGNATURE" });
  }

  async accept(wallet: Guarded, spend: Spend, given: string): Promise<string> {
    const signed = await readSignature(spend.digest as Hex, given);
    await this.#requireOwner(wallet, signed?.signer);
    return JSON.stringify(signed);
  }

  async recheck(wallet: Guarded, spend: Spend): Promise<void> {
    await requireFeasible(this.#site(wallet), messageOf(spend), effectsOf(spend));
    await this.#requireOwner(wallet, signatureOf(spend).signer);
  }

  async cosign(wallet: Guarded, spend: Spend, privateKey: string): Promise<Cosigned> {
    const { digest } = spend;
    const ours = {
      signer: termsOf(wallet).keys.belfry,
      signature: await signHash(digest as Hex, privateKey as Hex),
    };
    const signed = executionOf(messageOf(spend), [signatureOf(spend), ours]);
    const { payments, oddities } = effectsOf(spend);
    const sent = payments.filter(({ asset, allowance }) => tokenOf(asset) && !allowance);
    const tokens =
      oddities.length > 0
        ? null
        : Object.fromEntries(sent.map(({ asset, amount }) => [tokenOf(asset), amount]));
    return {
      signed,
      hash: null,
      voucher: { digest, cover: messageOf(spend).operation === 1 ? "delegated" : tokens },
    };
  }

  async send(store: Store, wallet: Guarded, spend: Spend): Promise<Dispatch> {
    const recipient = termsOf(wallet).address;
    const [due, { nonce }] = [await nonceOf(this.#evmClient, recipient), messageOf(spend)];
    const gap = due < nonce ? await nextNonce(this.#site(wallet)) : nonce;
    if (gap < nonce)
      return {
        error: `Nothing has the Safe's nonce ${gap}, which comes first. The next spend that you make takes it.`,
      };
    // Before its turn it would revert. After it, the next scanned block tells what happened.
    if (due !== nonce) return {};
    const station = await stationOn(store.db, wallet.workspace_id, this.network);
    const wanted = {
      purpose: "execution",
      subject: subjectOf(spend),
      recipient,
      data: spend.signed as Hex,
    } as const;
    const { hash, error } = await order(store, station, wanted, this.#parts.clock.now());
    return error ? { error } : { hash: hash ?? undefined };
  }

  async fateOf(wallet: Guarded, spend: Spend): Promise<Fate> {
    const { db } = this.#parts.store;
    const tree = new BlockTree(db, this.network);
    const [tip, { address }, digest] = [await tree.tip(), termsOf(wallet), spend.digest as Hex];
    if (!tip || !(await codeHashAt(this.#evmClient, address, tip))) return undefined;
    if ((await nonceOf(this.#evmClient, address, tip)) <= messageOf(spend).nonce) return undefined;
    // Before the entries: a block that is filled in meanwhile could be the one that has it.
    const whole = (await tree.gaps()).length === 0;
    const entries = await db
      .selectFrom("wallet_transactions")
      .select(["hash", "height", "facts", "network", "state"])
      .where("wallet_id", "=", wallet.wallet_id)
      .where("facts", "like", `%${digest}%`)
      .execute();
    for (const { hash, height, ...entry } of entries) {
      const { safe } = factsOf(entry) as EvmFacts;
      if (
        entry.network !== this.network ||
        entry.state !== "confirmed" ||
        !safe?.executed.includes(digest)
      )
        continue;
      const failed = safe.failed.includes(digest) && {
        error: "The Safe used its nonce, but the call failed.",
      };
      return { state: "confirmed", height: height as number, hash, ...failed };
    }
    return whole ? { state: "replaced", height: tip.height, hash: null } : undefined;
  }

  settled(tx: Tx, _: Guarded, spend: Spend): Promise<void> {
    return dropOrder(tx, subjectOf(spend));
  }

  async arrival(wallet: Guarded, hash: string, wanted: boolean): Promise<Arrival> {
    const receipts = wanted ? await receiptsIn(this.#parts.store.db, wallet, [hash], false) : [];
    const byAsset = groupBy(receipts, ({ assetId }) => assetId);
    const tokens = await tokensOn(
      this.#evmClient,
      [...byAsset.keys()].flatMap((id) => tokenOf({ id }) ?? []).slice(0, 100),
    );
    const amounts = [etherOn(this.network), ...tokens]
      .filter(({ id }) => byAsset.has(id))
      .map((asset) => ({
        asset,
        amount: String(sum(byAsset.get(asset.id)?.map(({ value }) => value) ?? [])),
      }));
    const senders = [...new Set(receipts.map(({ from }) => from))].map((address) => ({
      address,
      payee: address,
    }));
    return { amounts, senders };
  }
}
