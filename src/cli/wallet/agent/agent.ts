// Signs the spends that were made through Pert's API. It runs on the user's machine, and believes
// nothing that the tower says: what a spend does is read from the transaction and the sheet alone.
import { z } from "zod";
import type { Review } from "../../../features/cosigner/client/review.ts";
import {
  costOf,
  describeEffects,
  formatAmount,
  type Payment,
} from "../../../features/cosigner/effects.ts";
import { type Clock, type Millis, SECOND, steadyNow } from "../../../lib/clock.ts";
import { reasonOf } from "../../../lib/errors.ts";
import { exactly, oneLine } from "../../../lib/text.ts";
import type { TowerClient } from "../../tower-client.ts";
import { reviewerOf } from "../signing.ts";
import type { Ledger } from "./ledger.ts";
import { type Limits, objectionTo } from "./limits.ts";
import { type KeyedSheet, type ListedWallet, listedWallet, saveSheet, sheetFor } from "./sheets.ts";

/** How often it looks for new wallets, whose sheets have to be saved before they are paid. */
const WALLET_PERIOD: Millis = 10 * SECOND;

const offersReply = z.object({
  spends: z.array(z.object({ id: z.int(), guardedWalletId: z.int() })),
});
const walletsReply = z.object({ wallets: z.array(listedWallet).max(1000) });
const spendReply = z.object({
  state: z.string(),
  psbt: z.string().optional(),
  typedData: z.record(z.string(), z.unknown()).optional(),
});

export interface AgentParts {
  tower: Pick<TowerClient, "call">;
  clock: Clock;
  given: KeyedSheet[];
  limits: Limits;
  ledger: Ledger;
  /** Where the sheets of new wallets go. */
  sheetFolder: string;
  keepDeclined: boolean;
  print(line: string): void;
}

export class Agent {
  readonly #parts: AgentParts;
  /** By the wallet's id. Undefined for one that is not the user's. */
  #sheets = new Map<number, KeyedSheet | undefined>();
  #listedAt = Number.NEGATIVE_INFINITY;
  /** The lines of this round and of the last, by subject, so that none is repeated while it holds. */
  #said = new Map<string, string>();
  #saidBefore = new Map<string, string>();
  #walletTroubles = new Map<string, string>();
  #isIntroduced = false;

  constructor(parts: AgentParts) {
    this.#parts = parts;
  }

  /** Deals with all that the tower offers now. It never throws: what fails is tried next time. */
  async round(): Promise<void> {
    [this.#saidBefore, this.#said] = [this.#said, new Map()];
    try {
      const { spends } = await this.#ask(offersReply, "v1/agent/spends");
      if (this.#saidBefore.has("tower")) this.#say("The tower answers again.");
      if (!this.#isIntroduced) await this.#introduce();
      const isDue = steadyNow(this.#parts.clock) - this.#listedAt >= WALLET_PERIOD;
      if (isDue || spends.some(({ guardedWalletId }) => !this.#sheets.has(guardedWalletId)))
        await this.#readWallets();
      for (const { id, guardedWalletId } of spends) {
        await this.#handle(id, guardedWalletId).catch((error: unknown) =>
          this.#sayOnce(`spend ${id}`, `Spend ${id}: ${reasonOf(error)}`),
        );
      }
    } catch (error) {
      this.#sayOnce("tower", `${reasonOf(error)} The agent keeps trying.`);
    }
  }

  /** A line may quote the tower, which must not be able to write control codes to the terminal. */
  #say(line: string): void {
    this.#parts.print(oneLine(line, 2000));
  }

  #sayOnce(subject: string, line: string): void {
    if (this.#saidBefore.get(subject) !== line) this.#say(line);
    this.#said.set(subject, line);
  }

  async #ask<Reply>(schema: z.ZodType<Reply>, path: string, body?: object): Promise<Reply> {
    const { data } = schema.safeParse(
      await this.#parts.tower.call(body ? "POST" : "GET", path, body),
    );
    if (data) return data;
    throw new Error(`The tower's answer to ${path} cannot be read.`);
  }

  async #introduce(): Promise<void> {
    const member = z.object({ email: z.string() });
    const { email } = await this.#ask(member, "me");
    const { approvers } = await this.#ask(z.object({ approvers: z.array(member) }), "approvers");
    this.#say(`The agent acts as ${email}.`);
    if (approvers.some((one) => one.email === email)) {
      this.#say(
        `Warning: ${email} is an approver, and cannot approve what the agent signs. Give the agent the API key of a member who is not.`,
      );
    }
    this.#isIntroduced = true;
  }

  async #readWallets(): Promise<void> {
    const { wallets } = await this.#ask(walletsReply, "guarded-wallets?balances=false");
    const [sheets, troubles] = [
      new Map<number, KeyedSheet | undefined>(),
      new Map<string, string>(),
    ];
    // A Safe has no address until it is deployed.
    for (const wallet of wallets.filter(({ layout, address }) => layout ?? address).reverse()) {
      try {
        sheets.set(wallet.id, await this.#adopt(wallet));
      } catch (error) {
        const line = `Warning: the agent does not sign for wallet ${wallet.id}, “${oneLine(wallet.name)}”: ${reasonOf(error)}. Unless you know its keys, pay nothing to it.`;
        if (this.#walletTroubles.get(`${wallet.id}`) !== line) this.#say(line);
        troubles.set(`${wallet.id}`, line);
        sheets.set(wallet.id, undefined);
      }
    }
    [this.#sheets, this.#walletTroubles] = [sheets, troubles];
    this.#listedAt = steadyNow(this.#parts.clock);
  }

  async #adopt(wallet: ListedWallet): Promise<KeyedSheet> {
    const { isNew, ...keyed } = await sheetFor(this.#parts.given, wallet);
    const path = isNew && saveSheet(this.#parts.sheetFolder, keyed.sheet);
    if (path) {
      this.#say(
        `Saved the recovery sheet of wallet ${wallet.id}, “${keyed.sheet.name}”, as ${path}. Keep a copy with each key: they cannot recover it without.`,
      );
    }
    return keyed;
  }

  async #handle(id: number, walletId: number): Promise<void> {
    const keyed = this.#sheets.get(walletId);
    // Another agent may hold that wallet's key, so it is not cancelled.
    if (!keyed) throw new Error(`it is left alone, as wallet ${walletId} has no sheet here.`);
    const spend = await this.#ask(spendReply, `spends/${id}`);
    if (spend.state !== "unsigned") return;
    const reviewer = await reviewerOf(keyed.sheet, keyed.keyPath);
    let review: Review;
    try {
      review = await reviewer(spend);
    } catch (error) {
      // The cause may name a file on this machine, so the tower is not told it.
      return this.#decline(id, `${reasonOf(error)}.`, "it could not be verified.");
    }
    const objection = objectionTo(review.effects, this.#parts.limits) ?? this.#charge(review);
    if (objection) return this.#decline(id, objection);
    const sentences = [...describeEffects(review.effects), ...(review.notes ?? [])];
    this.#sayOnce(`signing ${id}`, `Signing spend ${id}. ${sentences.join(" ")}`);
    const { state } = await this.#ask(spendReply, `spends/${id}/sign`, await review.sign());
    this.#say(
      `Spend ${id} is ${state === "waiting" ? "waiting for approvals or a delay" : state}.`,
    );
  }

  /** Counts a spend against the window before it is signed. Returns the reason if it does not fit. */
  #charge({ digest, effects }: Review): string | undefined {
    const { ledger, limits, clock } = this.#parts;
    // A Bitcoin transaction moves one asset, and a Safe's makes one payment.
    const { asset } = effects.payments[0] as Payment;
    const [cost, now] = [costOf(effects, asset.id), clock.now()];
    const most = limits.assets.get(asset.id)?.perWindow ?? 0n;
    const signed = ledger.charge({ digest, asset: asset.id, cost }, now, now - limits.window, most);
    if (signed === undefined) return undefined;
    const shown = (amount: bigint): string => formatAmount({ asset, amount: String(amount) });
    return `it costs ${shown(cost)}, ${shown(signed)} was signed in the last ${exactly(limits.window)}, and --max-total is ${shown(most)}.`;
  }

  /** Cancelling tells the program at once, and frees the coins or the Safe for its next payment. */
  async #decline(id: number, why: string, told = why): Promise<void> {
    this.#sayOnce(`declining ${id}`, `Declined spend ${id}: ${why}`);
    if (this.#parts.keepDeclined) return;
    const reason = oneLine(`The agent declined it: ${told}`, 400);
    await this.#parts.tower.call("POST", `spends/${id}/cancel`, { onlyUnsigned: true, reason });
  }
}
