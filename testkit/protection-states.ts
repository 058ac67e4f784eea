// The states in which coins are not protected. The model's tests and the browser's go through each.
import { exported, newRescuable } from "../src/demo/index.ts";
import { DAY, MINUTE } from "../src/lib/clock.ts";
import { invite, signUp } from "./api.ts";
import { protectionTower, withBadSignatures } from "./protection.ts";
import { Hook } from "./services.ts";
import { practiceVault } from "./sharded.ts";
import { answering, started } from "./stage.ts";
import { HOT } from "./wallets.js";

const ANCHORED = { anchored: true, rates: [0] };

/** Each makes its state, and may return the client to look as. `badge` is that of the newest vault. */
export const STATES = [
  {
    name: "a funded vault with a tested channel and a sound rescue",
    ...{
      state: "ok",
      headline: "You are protected",
      reason: "checks have passed",
      badge: "Protected",
    },
    make: (world) => world.rescuable(),
  },
  {
    name: "one digit of the txid is wrong",
    ...{
      state: "failed",
      headline: "A vault's coins are not there",
      reason: "does not exist",
      badge: "Coin not there",
    },
    async make({ chain, owner }) {
      const { commitment } = chain.newVault();
      chain.mine([commitment]);
      const txid = commitment.txid.replace(/.$/, (digit) => (digit === "0" ? "1" : "0"));
      await owner.post("vaults", { network: "regtest", name: "Savings", outpoints: [`${txid}:0`] });
    },
  },
  {
    name: "the coin that was given is smaller than its rescue",
    ...{
      state: "failed",
      headline: "A vault's coins are not there",
      reason: "5,000 sats",
      badge: "Coin not there",
    },
    async make({ chain, owner, armed, settle }) {
      const { commitment, view } = await armed({ rates: [1, 2000] });
      chain.mine([commitment]);
      await owner.post(`vaults/${view.vaultId}/coin`, { outpoint: `${commitment.txid}:1` });
      await settle();
    },
  },
  {
    name: "the vault was emptied 8 days ago",
    ...{
      state: "failed",
      headline: "A vault's coins are not there",
      reason: "has been spent",
      badge: "Opened",
    },
    async make(world) {
      world.chain.mine([(await world.funded()).trigger]);
      await world.settle();
      await world.acknowledgeAll();
      await world.passDays(8);
    },
  },
  {
    name: "a sharded vault was never funded",
    ...{
      state: "failed",
      headline: "A vault's coins are not there",
      reason: "does not exist",
      badge: "Coin not there",
    },
    async make({ chain, owner }) {
      await owner.post("trees?name=Savings", (await practiceVault(chain.fork("elsewhere"))).file());
    },
  },
  {
    name: "a sharded vault is used up",
    ...{
      state: "failed",
      headline: "A sharded vault is used up",
      reason: "all its coins have left",
      badge: "Used up",
    },
    async make(world) {
      const { id, tx, hotSpend } = await world.sharded();
      const shards = [1, 2, 3].map((n) => hotSpend(`split-1/shard-${n}`, HOT.address));
      const moves = [tx("vault-1/split"), ...(await Promise.all(shards))];
      await world.owner.post(`trees/${id}/announce`, { txids: moves.map(({ txid }) => txid) });
      world.chain.mine(moves);
    },
  },
  {
    name: "a thief emptied a sharded vault while the tower was off",
    ...{ state: "failed", headline: "Coins of a sharded vault were taken", badge: "Coins taken" },
    reason: /9,99\d,\d+ sats were lost to spends that nobody announced, and 0 sats were saved/,
    async make(world) {
      const { tx, hotSpend } = await world.sharded();
      await world.stop();
      world.chain.mine([tx("vault-1/split")]);
      world.chain.mine(await Promise.all([1, 2, 3].map((n) => hotSpend(`split-1/shard-${n}`))));
      await world.start();
    },
  },
  {
    name: "the source is down",
    ...{
      state: "failed",
      headline: "You are not fully protected",
      reason: "Cannot see the regtest chain",
      badge: "Not seen",
    },
    isBlind: true,
    async make(world) {
      await world.funded();
      await world.protection();
      world.esplora.intercept = answering(/./, 500);
      await world.until(async () => (await world.status()).status === "degraded");
    },
  },
  {
    name: "no channel has been tested",
    ...{
      state: "warning",
      headline: "Your channels are untested",
      reason: "never taken a message",
      badge: "Untested",
    },
    async make(world) {
      await world.funded();
      await world.owner.ok("PATCH", "webhooks/1", { url: (await started(new Hook())).target });
    },
  },
  {
    name: "the only channel fails in the week after an alert",
    ...{
      state: "failed",
      headline: "Nobody would be told of a theft",
      reason: "did not arrive",
      badge: "Nobody would be told",
    },
    async make(world) {
      const opened = await world.funded();
      world.chain.mine([opened.trigger]);
      await world.settle();
      await world.acknowledgeAll();
      await world.funded();
      await world.pass(DAY);
      world.hook.fault = "refuse";
      await world.owner.post("webhooks/1/simulate");
    },
  },
  {
    name: "only a second admin has a channel",
    ...{
      state: "ok",
      headline: "You are protected",
      reason: "checks have passed",
      badge: "Protected",
    },
    async make(world) {
      await world.funded();
      const admin = await invite(world.owner, await signUp(world, "alice"), "admin");
      const url = (await started(new Hook())).target;
      const { id } = await admin.post("webhooks", { url, events: ["vault.triggered"] });
      await admin.post(`webhooks/${id}/simulate`);
      await world.owner.ok("DELETE", "webhooks/1");
    },
  },
  {
    name: "the account that armed a rescue has no channel",
    ...{
      state: "failed",
      headline: "Nobody would be told of a theft",
      reason: "No channel would carry",
      badge: "Nobody would be told",
    },
    async make(world) {
      const client = await signUp(world, "alice");
      await world.rescuable({ client });
      return { client };
    },
  },
  {
    name: "the rescue is stood down",
    ...{
      state: "warning",
      headline: "A rescue is stood down",
      reason: "will not be rescued",
      badge: "Stood down",
    },
    make: async (world) => world.owner.post(`rescues/${(await world.rescuable()).id}/stand-down`),
  },
  {
    name: "the rescue is manual",
    ...{
      state: "warning",
      headline: "A rescue would wait for you",
      reason: "none will go",
      badge: "Manual rescue",
    },
    make: (world) => world.rescuable({ terms: { policy: "manual" } }),
  },
  {
    name: "a manual rescue's alert was acknowledged",
    ...{
      state: "failed",
      headline: "A vault is being opened",
      reason: "None will go unless you send it",
      badge: "Being opened",
    },
    button: "Rescue now",
    async make(world) {
      world.chain.mine([(await world.rescuable({ terms: { policy: "manual" } })).trigger]);
      await world.settle();
      await world.acknowledgeAll();
    },
  },
  {
    name: "the rescue is used",
    ...{
      state: "warning",
      headline: "A vault was opened, and its coins rescued",
      reason: "at your cold address",
      badge: "Rescued",
    },
    async make(world) {
      const rescue = await world.rescuable({ terms: { policy: "immediate" } });
      world.chain.mine([rescue.trigger]);
      await world.until(() => world.chain.mempool.size > 0);
      world.chain.mine();
      await rescue.reaches("rescued");
      await world.acknowledgeAll();
      await world.passDays(8);
    },
  },
  {
    name: "each signature has a bit flipped",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "signature",
      badge: "Would not be rescued",
    },
    make: (world) => world.rescuable({ alter: withBadSignatures }),
  },
  {
    name: "the fee wallet is empty",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "too little to relay by itself",
      badge: "Would not be rescued",
    },
    make: (world) => world.rescuable({ shape: ANCHORED }),
  },
  {
    name: "no source takes the package that the rescue needs",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "no source takes such packages",
      badge: "Would not be rescued",
    },
    async make(world) {
      world.relay.takesPackages = false;
      await world.fund(2_000_000n);
      await world.rescuable({ shape: ANCHORED });
    },
  },
  {
    name: "the budget is low for the amount",
    ...{
      state: "warning",
      headline: "A rescue might not save the coins",
      reason: /up to 3\d\d sat\/vB, which is low/,
      badge: "Rescue in doubt",
    },
    async make(world) {
      await world.fund(2_000_000n);
      await world.rescuable({ shape: ANCHORED, terms: { budget: 100_000 } });
    },
  },
  {
    name: "fees have risen above the rescue's ceiling",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "it takes 2,500 sat/vB to confirm now",
      badge: "Would not be rescued",
    },
    async make(world) {
      await world.rescuable();
      await world.protection();
      world.relay.estimate = 2500;
      await world.pass(11 * MINUTE);
    },
  },
  {
    name: "the budget would be paid from many small coins",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: /up to 1,1\d\d sat\/vB/,
      badge: "Would not be rescued",
    },
    async make(world) {
      world.relay.estimate = 2500;
      await world.fund(...Array(10).fill(101_000n));
      await world.rescuable({ shape: ANCHORED });
    },
  },
  {
    name: "the file lacks one of the vault's triggers",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "covers only 1",
      badge: "Would not be rescued",
    },
    async make({ chain, owner, phone }) {
      const vault = newRescuable(chain, { rates: [1, 2000] });
      chain.mine([vault.commitment]);
      await phone.watch(vault);
      const { txid } = vault.trigger;
      await owner.post("rescues", exported({ [txid]: vault.ladders[txid] }));
    },
  },
  {
    name: "fees are above what a sharded vault's pushes can pay",
    ...{
      state: "failed",
      headline: "A rescue would not work",
      reason: "it takes 2,500 sat/vB",
      badge: "Would not be rescued",
    },
    async make(world) {
      world.relay.estimate = 2500;
      await world.sharded();
    },
  },
];

/** Makes one of the states on a new tower. */
export async function towerIn({ make, isBlind }) {
  const world = await protectionTower({ allowPrivateTargets: true });
  const { client = world.owner } = (await make(world)) ?? {};
  if (!isBlind) await world.settle();
  return Object.assign(world, { client, model: await world.protection(client) });
}
