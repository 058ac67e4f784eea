// Vaults with armed rescues, and a thief who takes each coin as soon as its delay allows.
import { setupToken } from "../dist/core/accounts/index.js";
import { Secret } from "../dist/core/store/secret.js";
import { newRescuable } from "../dist/demo/index.js";
import { scriptOf } from "../dist/lib/bitcoin/addresses.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";
import { SECRET_KEY } from "./instance.js";

const SHAPES = [
  { rates: [1, 3, 9, 27, 81, 243] },
  { anchored: true, rates: [0] },
  { anchored: true, rates: [2] },
];

/** What the tower says of a rescue that it did not win. */
function storyOf(id, status, opening) {
  const steps = (opening?.timeline ?? []).map(({ type, data }) =>
    ["   ", type, data.blocksUntilTheft, data.feeRate, data.reason].join(" ").trimEnd(),
  );
  return [`  rescue ${id} is ${status}:`, ...steps].join("\n");
}

export class Rescues {
  /** Armed with a 201, and then opened. */
  opened = [];
  #armed = [];
  #racing = [];
  #headers = {};

  constructor({ chain, esplora, instances, lockBlocks }) {
    Object.assign(this, { chain, instances, lockBlocks, relay: esplora.relay });
  }

  /** Makes the tower's owner and fills the fee wallet, before any fault. */
  async prepare() {
    const [first] = this.instances;
    const token = setupToken(new Secret(Buffer.from(SECRET_KEY, "hex")));
    const owner = JSON.stringify({
      token,
      email: "owner@example.com",
      password: "Correct horse 9",
    });
    this.#headers = { "x-api-key": (await this.#call(first, "auth/setup", owner)).apiKey };
    const [{ address }] = (await this.#call(first, "fee-wallet")).wallets;
    this.chain.mine([
      this.chain.pay(await scriptOf(address, "regtest"), ...Array(40).fill(10_000_000n)),
    ]);
    // No reorg reaches this deep.
    this.chain.mineEmpty(6);
  }

  async arm({ pick }) {
    const vault = newRescuable(this.chain, { ...pick(SHAPES), lockBlocks: this.lockBlocks });
    const terms = pick(["policy=immediate", "waitBlocks=3"]);
    const armed = await this.#call(pick(this.instances), `rescues?${terms}`, vault.file).catch(
      () => {},
    );
    if (armed) this.#armed.push({ ...vault, id: armed.id });
  }

  open({ pick }) {
    const vault = this.#armed.shift();
    if (!vault) return;
    const trigger = pick(vault.triggers);
    const race = { ...vault, trigger, coin: outpoint(trigger.txid, 0) };
    this.opened.push(race);
    this.#racing.push(race);
    this.chain.broadcast(trigger);
  }

  /** Before each block, fees may jump, which evicts what pays less, and the thief tries his luck. */
  beforeBlock({ below, pick }) {
    const { chain, relay } = this;
    relay.leastRate = pick([1, 1, 1, 6, 20]);
    relay.estimate = pick([undefined, 2, relay.leastRate]);
    this.#racing = this.#racing.filter(({ trigger, coin }) => {
      const spend = chain.spenderOf(coin);
      if (spend?.height !== undefined) return chain.height - spend.height < 10;
      if (spend && relay.leastRate > 1 && !below(2)) chain.evict(spend.tx);
      if (this.#depthOf(trigger) >= this.lockBlocks) chain.broadcast(chain.spend(coin));
      return true;
    });
  }

  get undecided() {
    return this.#racing.filter(({ coin }) => this.chain.spenderOf(coin)?.height === undefined);
  }

  #depthOf({ txid }) {
    return this.chain.height + 1 - (this.chain.find(txid)?.height ?? Number.POSITIVE_INFINITY);
  }

  /** Rescues that the chain does not show as won, and those that the tower does not. */
  async audit() {
    const counts = { lost: 0, misreported: 0, stories: [] };
    for (const { id, coin, trigger, ladders } of this.opened) {
      const { tx, height } = this.chain.spenderOf(coin) ?? {};
      if (height === undefined || !ladders[trigger.txid].some(({ txid }) => txid === tx.txid))
        counts.lost++;
      const { status, opening } = await this.#call(this.instances[0], `rescues/${id}`);
      if (status !== "rescued" || opening.blockHeight !== height) counts.misreported++;
      if (status !== "rescued") counts.stories.push(storyOf(id, status, opening));
    }
    return counts;
  }

  async #call({ url }, route, body = undefined) {
    const headers = { ...this.#headers, "content-type": "application/json" };
    const reply = await fetch(`${url}/api/${route}`, {
      method: body ? "POST" : "GET",
      headers,
      body,
    });
    if (!reply.ok) throw new Error(`${route} got ${reply.status}`);
    return reply.json();
  }
}
