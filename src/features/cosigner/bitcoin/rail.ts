import { z } from "zod";
import type { Broadcaster } from "../../../core/chain/broadcaster.ts";
import { BlockTree } from "../../../core/chain/follow/blocks.ts";
import { paymentOf } from "../../../core/chain/sources/history.ts";
import { Refusal } from "../../../core/http/refusal.ts";
import { parseColumn } from "../../../core/store/columns.ts";
import type { Store } from "../../../core/store/store.ts";
import { turnOf } from "../../../core/threads/pool.ts";
import { addressOf } from "../../../lib/bitcoin/addresses.ts";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { CHAIN_CODES } from "../../../lib/bitcoin/chain-codes.ts";
import { totalOf } from "../../../lib/bitcoin/fees.ts";
import type { NetworkName } from "../../../lib/bitcoin/networks.ts";
import {
  outpointNamed,
  outputsOf,
  parseWhole,
  splitOutpoint,
} from "../../../lib/bitcoin/transaction.ts";
import { branchOf, nodeOf } from "../../../lib/bitcoin/two-of-three.ts";
import { MINUTE } from "../../../lib/clock.ts";
import type { Asset } from "../effects.ts";
import type { Guarded } from "../guarded.ts";
import { type Founding, MOST_INPUTS, type Order, refuseFields } from "../orders.ts";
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
import { lineOf, type Spend } from "../spends.ts";
import { build } from "./building.ts";
import { bitcoinOn } from "./effects.ts";
import { examine, usableCoins } from "./examining.ts";
import { fateOf } from "./fate.ts";
import { identityOf, newKey, readXpub } from "./keys.ts";
import { Parents } from "./parents.ts";
import { signatureIn } from "./psbt.ts";
import { readOffer, writeRequest } from "./psbt-jobs.ts";
import { bodyOf, Purse, txidOf } from "./purse.ts";
import { inTurns, pairOf, Unsigned, withLocks } from "./transaction.ts";

/** Either may sign with Belfry, so that a lost user key does not cost the rules. */
const SIGNERS = ["user", "backup"] as const;

/** For each input: who signed it, and the signature in hex. */
const signaturesSchema = z.array(z.tuple([z.enum(SIGNERS), z.string()]));

async function reading<T>(field: string, read: () => T | Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (error) {
    throw error instanceof MalformedError ? new Refusal(400, `${field}: ${error.message}`) : error;
  }
}

const ownerOf = ({ workspace_id }: Guarded): string => turnOf({ workspaceId: workspace_id });

export class BitcoinRail implements Rail {
  readonly network: NetworkName;
  readonly pauses = { unsent: MINUTE / 2, sent: 10 * MINUTE };
  readonly #parts: CosignerParts;
  readonly #broadcaster: Broadcaster;
  readonly #parents: Parents;

  constructor(parts: CosignerParts, network: NetworkName, broadcaster: Broadcaster) {
    this.network = network;
    this.#parts = parts;
    this.#broadcaster = broadcaster;
    this.#parents = new Parents(parts.store, broadcaster);
  }

  async isForPractice(): Promise<boolean> {
    return this.network !== "bitcoin";
  }

  async assets(): Promise<Asset[]> {
    return [bitcoinOn(this.network)];
  }

  async found(_: number, founding: Founding): Promise<Foundation> {
    const { network } = this;
    refuseFields(founding, ["safeAddress"], `${network} has no Safes`);
    const user = await reading("userKey", () => readXpub(founding.userKey, network));
    const backup = await reading("backupKey", () => readXpub(founding.backupKey, network));
    if (identityOf(nodeOf(user)) === identityOf(nodeOf(backup))) {
      throw new Refusal(400, "backupKey: must differ from userKey, or one key could spend alone");
    }
    const own = newKey(network);
    const keys = { user, backup, belfry: own.publicExtendedKey };
    const descriptors = CHAIN_CODES.map((chain) => branchOf(keys, chain));
    const handle = `wal_${this.#parts.secret.digest(`wallet ${descriptors}`).toString("hex", 0, 12)}`;
    return {
      terms: { kind: "bitcoin", keys },
      key: { secret: own.privateExtendedKey, address: null },
      reading: { handle, network, keys: { given: handle, descriptors } },
      ready: true,
    };
  }

  async balances(wallet: Guarded): Promise<Balance[]> {
    const coins = (await new Purse(this.#parts, wallet).coins()).filter(({ leaving }) => !leaving);
    const frozen = totalOf(coins.filter((coin) => coin.frozen));
    const pending = totalOf(coins.filter((coin) => !coin.free && !coin.frozen));
    return [{ asset: bitcoinOn(this.network), total: totalOf(coins), pending, frozen }];
  }

  async draft(wallet: Guarded, order: Order): Promise<Draft> {
    refuseFields(order, ["call", "explicitApproval"], "is only for a Safe");
    const purse = new Purse(this.#parts, wallet);
    const parentOf = (txid: string): Promise<Buffer> => this.#parents.of(wallet, txid);
    const psbt = order.kind === "payment" ? order.psbt : undefined;
    if (psbt) refuseFields(order, ["feeRate", "changeType"], "a PSBT has settled that");
    const unsigned = psbt
      ? await reading("psbt", async () => {
          const offer = await readOffer(psbt, ownerOf(wallet));
          return parseWhole(Buffer.from(offer.unsigned)).raw;
        })
      : await build({ purse, broadcaster: this.#broadcaster, parentOf }, order);
    const height = (await new BlockTree(this.#parts.store.db, this.network).tip())?.height ?? 0;
    const draft = await examine(
      purse,
      unsigned,
      height,
      "replaces" in order ? lineOf(order.replaces) : undefined,
    );
    // Fetched now, so that no coins are set aside for a spend whose PSBT cannot be made.
    await this.#parentsOf(wallet, draft);
    return draft;
  }

  claimsOf(spend: Pick<Spend, "body">): string[] {
    return bodyOf(spend).coins.map(({ name }) => name);
  }

  async #parentsOf(wallet: Guarded, spend: Pick<Spend, "body">): Promise<Map<string, Buffer>> {
    const parents = new Map<string, Buffer>();
    for (const txid of new Set(bodyOf(spend).coins.map(txidOf)))
      parents.set(txid, await this.#parents.of(wallet, txid));
    return parents;
  }

  async #unsignedOf(wallet: Guarded, spend: Spend): Promise<Unsigned> {
    const { unsigned, coins } = bodyOf(spend);
    return new Unsigned(unsigned, await withLocks(wallet.terms.keys, coins));
  }

  async request(wallet: Guarded, spend: Spend): Promise<SigningRequest> {
    const [{ unsigned, coins }, { keys }] = [bodyOf(spend), wallet.terms];
    const places = await new Purse(this.#parts, wallet).placesOf(outputsOf(unsigned));
    const change = places.filter((place) => place !== undefined);
    const parents = await this.#parentsOf(wallet, spend);
    const request = { keys, unsigned, coins, parents, change };
    return { psbt: await writeRequest(request, ownerOf(wallet)) };
  }

  async accept(wallet: Guarded, spend: Spend, given: string): Promise<string> {
    const offer = await reading("psbt", () => readOffer(given, ownerOf(wallet)));
    if (!bodyOf(spend).unsigned.equals(offer.unsigned)) {
      throw new Refusal(400, `psbt: it is not the transaction of spend ${spend.id}`, {
        code: "WRONG_TRANSACTION",
      });
    }
    const unsigned = await this.#unsignedOf(wallet, spend);
    const signatures = await inTurns(unsigned.inputs, ({ lock }, n) => {
      const input = offer.inputs[n] ?? {};
      const offered = SIGNERS.map((holder) => [holder, signatureIn(input, lock, holder)] as const);
      const [holder, signature] =
        offered.find(
          ([who, one]) => one && unsigned.isSigned(n, pairOf(who, "belfry"), who, one),
        ) ?? [];
      if (signature) return [holder, signature.toString("hex")];
      const fault = offered.some(([, one]) => one)
        ? "has a signature that is wrong, or is not by SIGHASH_ALL or DEFAULT"
        : "has no signature by the user's key";
      throw new Refusal(400, `psbt: input ${n} ${fault}`, { code: "BAD_SIGNATURE" });
    });
    return JSON.stringify(signatures);
  }

  async recheck(wallet: Guarded, spend: Spend): Promise<void> {
    await usableCoins(new Purse(this.#parts, wallet), this.claimsOf(spend), lineOf(spend));
  }

  async cosign(wallet: Guarded, spend: Spend, privateKey: string): Promise<Cosigned> {
    const [unsigned, root] = [await this.#unsignedOf(wallet, spend), nodeOf(privateKey)];
    const theirs = parseColumn(signaturesSchema, spend.signature as string, "spends.signature");
    const { txid, raw } = unsigned.complete(
      await inTurns(theirs, ([holder, signature], n) => ({
        [holder]: Buffer.from(signature, "hex"),
        belfry: unsigned.sign(n, pairOf(holder, "belfry"), root),
      })),
    );
    return { signed: raw.toString("hex"), hash: txid, voucher: { digest: txid, cover: {} } };
  }

  async send(_: Store, wallet: Guarded, spend: Spend): Promise<Dispatch> {
    const hash = spend.hash as string;
    const reception = await this.#broadcaster.broadcast({
      txid: hash,
      raw: Buffer.from(spend.signed as string, "hex"),
    });
    if (reception === "accepted" || reception.kind === "known") return { hash };
    if (reception.kind !== "missing") return { error: reception.reason };
    const { coins } = bodyOf(spend);
    const known = await new Purse(this.#parts, wallet).coins(coins.map(txidOf));
    const gone = coins.find(({ name }) => !known.some((coin) => coin.name === name));
    if (gone && !(await this.fateOf(wallet, spend)))
      return { error: `The coin ${gone.name} is gone. Cancel this spend to free its others.` };
    // Its own block, which we have yet to read, makes its inputs missing too.
    return spend.state === "broadcast" ? { hash } : { error: reception.reason };
  }

  fateOf(wallet: Guarded, spend: Spend): Promise<Fate> {
    return fateOf(
      this.#parts.store,
      wallet,
      spend.hash as string,
      this.claimsOf(spend).map(outpointNamed),
    );
  }

  async arrival(wallet: Guarded, hash: string, wanted: boolean): Promise<Arrival> {
    const whole = parseWhole(await this.#parents.of(wallet, hash));
    if (!wanted) return { amounts: [], senders: [] };
    const places = await new Purse(this.#parts, wallet).placesOf(whole.outputs);
    const sats = totalOf(whole.outputs.filter((_, n) => places[n]));
    if (sats === 0n) return { amounts: [], senders: [] };
    const arrival: Arrival = {
      amounts: [{ asset: bitcoinOn(this.network), amount: String(sats) }],
      senders: [],
    };
    const { spends } = paymentOf(hash, whole.spends, whole.outputs);
    if (spends.length > MOST_INPUTS) arrival.doubt = `it has more than ${MOST_INPUTS} inputs.`;
    for (const { txid, vout } of spends.slice(0, MOST_INPUTS).map(splitOutpoint)) {
      const parent = await this.#parents.any(txid);
      const script = parent && outputsOf(parent)[vout]?.script;
      const payee = script?.toString("hex");
      if (script && payee)
        arrival.senders.push({ address: (await addressOf(script, this.network)) ?? payee, payee });
      else
        arrival.doubt =
          "no source has the transactions that it spends. That takes Esplora, or a node with txindex=1.";
    }
    return arrival;
  }
}
