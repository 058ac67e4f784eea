import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { paymentOf } from "../../../core/chain/sources/history.ts";
import { tipHeightOf } from "../../../core/chain/tracker/status.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Store } from "../../../core/store/store.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { chainsOf } from "../../../lib/bitcoin/chain-codes.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import { outputsOf, parseWhole, splitOutpoint } from "../../../lib/bitcoin/transaction.ts";
import { branchOf, nodeOf } from "../../../lib/bitcoin/two-of-three.ts";
import { originOfXpub } from "../../../lib/bitcoin/xpubs.ts";
import { MINUTE } from "../../../lib/clock.ts";
import { outcomeOfBitcoinSpend } from "../../wallets/index.ts";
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
import type { Asset } from "../effects.ts";
import { type GuardedWallet, layoutOf } from "../guarded-wallets.ts";
import { recordKeyProof, testedWithBackup } from "../key-proof.ts";
import { MAX_INPUTS, type NewWallet, refuseFields, type SpendOrder } from "../orders.ts";
import type { CosignerParts } from "../parts.ts";
import { rootIdOf, type Spend } from "../spends.ts";
import { build } from "./building.ts";
import { bitcoinAsset } from "./effects.ts";
import { parseField } from "./fields.ts";
import { newKey, readWalletKey, walletKeyOf, xOnlyKeyOf } from "./keys.ts";
import { Offers } from "./offers.ts";
import { ParentTransactions } from "./parents.ts";
import { writeUnsignedPsbt } from "./psbt.ts";
import { ownerOf, signaturesIn, signaturesSchema, unsignedIn, unsignedTxOf } from "./signatures.ts";
import { findSpareKey } from "./spare-keys.ts";
import { testSpendOf } from "./test-spend.ts";
import { mapYielding, pairOf } from "./transaction.ts";
import { usableCoins, validateTransaction } from "./validation.ts";
import { spendBodyOf, txidOf, WalletCoins } from "./wallet-coins.ts";

export class BitcoinSigner implements ChainSigner {
  readonly network: NetworkName;
  readonly pauses = { unsent: MINUTE / 2, sent: 10 * MINUTE };
  readonly broadcaster: Broadcaster;
  readonly parents: ParentTransactions;
  readonly offers: Offers;
  readonly #parts: CosignerParts;

  constructor(parts: CosignerParts, network: NetworkName, broadcaster: Broadcaster) {
    this.network = network;
    this.#parts = parts;
    this.broadcaster = broadcaster;
    this.parents = new ParentTransactions(parts.store, broadcaster);
    this.offers = new Offers(parts.clock);
  }

  async isTestNetwork(): Promise<boolean> {
    return this.network !== "bitcoin";
  }

  async assets(): Promise<Asset[]> {
    return [bitcoinAsset(this.network)];
  }

  async prepareWallet(workspaceId: number, newWallet: NewWallet): Promise<PreparedWallet> {
    const { network } = this;
    refuseFields(newWallet, ["safeAddress"], `${network} has no Safes`);
    const { layout = "bitgo" } = newWallet;
    const user = await parseField("userKey", () =>
      readWalletKey(newWallet.userKey, network, layout),
    );
    const backup = await parseField("backupKey", () =>
      readWalletKey(newWallet.backupKey, network, layout),
    );
    if (xOnlyKeyOf(nodeOf(user)) === xOnlyKeyOf(nodeOf(backup))) {
      throw new Refusal(400, "backupKey: must differ from userKey, or one key could spend alone");
    }
    if (
      layout === "standard" &&
      originOfXpub(user).fingerprint === originOfXpub(backup).fingerprint
    )
      throw new Refusal(
        400,
        "backupKey: has the master fingerprint of userKey, so one seed could spend alone",
      );
    const { xpub: belfry, key } = await this.#keyFor(workspaceId, newWallet);
    if ([user, backup].some((one) => xOnlyKeyOf(nodeOf(one)) === xOnlyKeyOf(nodeOf(belfry))))
      throw new Refusal(400, "belfryKey: must differ from your keys, or Belfry could spend alone");
    const keys = { user, backup, belfry };
    const descriptors = chainsOf(layout).map((chain) => branchOf(keys, chain));
    const handle = `wal_${this.#parts.secret.digest(`wallet ${descriptors}`).toString("hex", 0, 12)}`;
    return {
      terms: { kind: "bitcoin", keys, layout },
      key,
      toWatch: { handle, network, keys: { given: handle, descriptors } },
      ready: true,
    };
  }

  async #keyFor(
    workspaceId: number,
    { belfryKey, layout = "bitgo" }: NewWallet,
  ): Promise<{ xpub: string; key: PreparedWallet["key"] }> {
    const { network } = this;
    if (belfryKey === undefined) {
      const { xpub, xprv } = walletKeyOf(newKey(network), network, layout);
      return { xpub, key: { secret: xprv, address: null } };
    }
    if (layout !== "bitgo") throw new Refusal(400, "belfryKey: is only for BitGo's layout");
    const xpub = await parseField("belfryKey", () => readWalletKey(belfryKey, network));
    return { xpub, key: await findSpareKey(this.#parts.store.db, workspaceId, xpub) };
  }

  async balances(wallet: GuardedWallet): Promise<Balance[]> {
    const coins = (await new WalletCoins(this.#parts, wallet).list()).filter(
      ({ leaving }) => !leaving,
    );
    const frozen = totalOf(coins.filter((coin) => coin.frozen));
    const pending = totalOf(coins.filter((coin) => !coin.free && !coin.frozen));
    const confirmed = totalOf(coins.filter((coin) => coin.confirmed));
    return [
      { asset: bitcoinAsset(this.network), total: totalOf(coins), pending, frozen, confirmed },
    ];
  }

  async draft(wallet: GuardedWallet, order: SpendOrder): Promise<Draft> {
    refuseFields(order, ["call", "explicitApproval"], "is only for a Safe");
    const walletCoins = new WalletCoins(this.#parts, wallet);
    const parentOf = (txid: string): Promise<Buffer> => this.parents.ofWallet(wallet, txid);
    const psbt = order.kind === "payment" ? order.psbt : undefined;
    if (psbt)
      refuseFields(
        order,
        ["feeRate", "changeType", "changeAddress", "coins"],
        "a PSBT has settled that",
      );
    const unsigned = psbt
      ? (await unsignedIn(psbt, wallet)).raw
      : await build(
          { walletCoins, broadcaster: this.broadcaster, offers: this.offers, parentOf },
          order,
        );
    const height = await tipHeightOf(this.#parts.store.db, this.network);
    const draft = await validateTransaction(
      walletCoins,
      unsigned,
      height,
      "replaces" in order ? rootIdOf(order.replaces) : undefined,
    );
    // Fetched now, so that no coins are reserved for a spend whose PSBT cannot be built.
    await this.#parentsOf(wallet, draft);
    return draft;
  }

  claimsOf(spend: Pick<Spend, "body">): string[] {
    return spendBodyOf(spend).coins.map(({ name }) => name);
  }

  async #parentsOf(
    wallet: GuardedWallet,
    spend: Pick<Spend, "body">,
  ): Promise<Map<string, Buffer>> {
    const parents = new Map<string, Buffer>();
    for (const txid of new Set(spendBodyOf(spend).coins.map(txidOf)))
      parents.set(txid, await this.parents.ofWallet(wallet, txid));
    return parents;
  }

  async signingRequest(wallet: GuardedWallet, spend: Pick<Spend, "body">): Promise<SigningRequest> {
    const [{ unsigned, coins }, { keys }] = [spendBodyOf(spend), wallet.terms];
    const paths = await new WalletCoins(this.#parts, wallet).pathsOf(outputsOf(unsigned));
    const change = paths.filter((path) => path !== undefined);
    const parents = await this.#parentsOf(wallet, spend);
    const request = { keys, unsigned, coins, parents, change };
    return { psbt: await writeUnsignedPsbt(request, ownerOf(wallet)) };
  }

  async verifySignatures(wallet: GuardedWallet, spend: Spend, given: string): Promise<string> {
    const signatures = await signaturesIn(given, wallet, spendBodyOf(spend), `spend ${spend.id}`);
    if (signatures.some(([holder]) => holder === "user")) await recordKeyProof(this.#parts, wallet);
    return JSON.stringify(signatures);
  }

  async testRequest(wallet: GuardedWallet): Promise<SigningRequest> {
    const test = testSpendOf(wallet.terms.keys, layoutOf(wallet));
    return { psbt: await writeUnsignedPsbt(test, ownerOf(wallet)) };
  }

  async verifyTest(wallet: GuardedWallet, given: string): Promise<void> {
    const test = testSpendOf(wallet.terms.keys, layoutOf(wallet));
    const [signature] = await signaturesIn(given, wallet, test, "this wallet's test");
    if (signature?.[0] !== "user") throw testedWithBackup();
  }

  async recheck(wallet: GuardedWallet, spend: Spend): Promise<void> {
    await usableCoins(new WalletCoins(this.#parts, wallet), this.claimsOf(spend), rootIdOf(spend));
  }

  async cosign(wallet: GuardedWallet, spend: Spend, privateKey: string): Promise<Cosigned> {
    const [unsigned, root] = [await unsignedTxOf(wallet, spendBodyOf(spend)), nodeOf(privateKey)];
    const theirs = parseColumn(signaturesSchema, spend.signature as string, "spends.signature");
    const { txid, raw } = unsigned.complete(
      await mapYielding(theirs, ([holder, signature], n) => ({
        [holder]: Buffer.from(signature, "hex"),
        belfry: unsigned.sign(n, pairOf(holder, "belfry"), root),
      })),
    );
    return { signed: raw.toString("hex"), hash: txid, authorization: { digest: txid, cover: {} } };
  }

  async send(_: Store, wallet: GuardedWallet, spend: Spend): Promise<SendResult> {
    const hash = spend.hash as string;
    const reception = await this.broadcaster.broadcast({
      txid: hash,
      raw: Buffer.from(spend.signed as string, "hex"),
    });
    if (reception === "accepted" || reception.kind === "known") return { hash };
    if (reception.kind !== "missing") return { error: reception.reason };
    const { coins } = spendBodyOf(spend);
    const known = await new WalletCoins(this.#parts, wallet).list(coins.map(txidOf));
    const gone = coins.find(({ name }) => !known.some((coin) => coin.name === name));
    if (gone && !(await this.outcomeOf(wallet, spend)))
      return { error: `The coin ${gone.name} is gone. Cancel this spend to free its others.` };
    // Inputs also look missing if this very transaction is in a block that we have not scanned yet.
    return spend.state === "broadcast" ? { hash } : { error: reception.reason };
  }

  outcomeOf({ wallet_id }: GuardedWallet, spend: Spend): Promise<SpendOutcome | undefined> {
    const [txid, coins] = [spend.hash as string, this.claimsOf(spend)];
    return outcomeOfBitcoinSpend(this.#parts.store, wallet_id, txid, coins);
  }

  async inspectDeposit(
    wallet: GuardedWallet,
    hash: string,
    wanted: boolean,
  ): Promise<DepositDetails> {
    const whole = parseWhole(await this.parents.ofWallet(wallet, hash));
    if (!wanted) return { amounts: [], senders: [] };
    const paths = await new WalletCoins(this.#parts, wallet).pathsOf(whole.outputs);
    const sats = totalOf(whole.outputs.filter((_, n) => paths[n]));
    if (sats === 0n) return { amounts: [], senders: [] };
    const details: DepositDetails = {
      amounts: [{ asset: bitcoinAsset(this.network), amount: String(sats) }],
      senders: [],
    };
    const { spends } = paymentOf(hash, whole.spends, whole.outputs);
    if (spends.length > MAX_INPUTS)
      details.whyIncomplete = `it has more than ${MAX_INPUTS} inputs.`;
    for (const { txid, vout } of spends.slice(0, MAX_INPUTS).map(splitOutpoint)) {
      const parent = await this.parents.fetch(txid);
      const script = parent && outputsOf(parent)[vout]?.script;
      const payee = script?.toString("hex");
      if (script && payee)
        details.senders.push({ address: (await addressOf(script, this.network)) ?? payee, payee });
      else
        details.whyIncomplete =
          "no source has the transactions that it spends. That takes Electrum, Esplora, or a node with txindex=1.";
    }
    return details;
  }
}
