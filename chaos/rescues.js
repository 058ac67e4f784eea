// Vaults with armed rescues, and a thief who takes each coin as soon as its delay allows.
import { newRescuable } from "../dist/demo/index.js";
import { scriptOf } from "../dist/lib/bitcoin/addresses.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";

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

  constructor({ chain, esplora, owner, lockBlocks }) {
    Object.assign(this, { chain, owner, lockBlocks, relay: esplora.relay });
  }

  async prepare() {
    const [{ address }] = (await this.owner.call("fee-wallet")).wallets;
    const script = await scriptOf(address, "regtest");
    this.chain.mine([this.chain.pay(script, ...Array(40).fill(10_000_000n))]);
    // Even a short run, in which no upload gets through, has one to open.
    await this.arm({ pick: ([first]) => first });
  }

  get actions() {
    return [
      ["armers", 1000, (dice) => this.arm(dice)],
      ["openers", 1300, (dice) => this.open(dice)],
    ];
  }

  async arm({ pick }) {
    const vault = newRescuable(this.chain, { ...pick(SHAPES), lockBlocks: this.lockBlocks });
    const terms = pick(["policy=immediate", "waitBlocks=3"]);
    const armed = await this.owner.attempt(pick, `rescues?${terms}`, vault.file);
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

  get isUndecided() {
    return this.#racing.some(({ coin }) => this.chain.spenderOf(coin)?.height === undefined);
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
      const { status, opening } = await this.owner.call(`rescues/${id}`);
      if (status !== "rescued" || opening.blockHeight !== height) counts.misreported++;
      if (status !== "rescued") counts.stories.push(storyOf(id, status, opening));
    }
    const { lost, misreported, stories } = counts;
    const line = `rescues lost: ${lost} of ${this.opened.length}, and ${misreported} misreported`;
    return { line, tried: this.opened.length, failures: lost + misreported, stories };
  }
}
