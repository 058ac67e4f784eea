import { address, networks } from "bitcoinjs-lib";
import { newRescuable } from "../src/demo/index.ts";
import { claim } from "./api.ts";
import { Hook } from "./services.ts";
import { started } from "./stage.ts";
import { startTower } from "./tower.ts";

export async function feeScript(owner) {
  const [wallet] = (await owner.get("fee-wallet")).wallets;
  return Buffer.from(address.toOutputScript(wallet.address, networks.regtest));
}

/** Arms a vault. Returns it, with the API's `id` and ways to follow its rescue. */
export async function arm(client, vault, terms = {}, wait = undefined) {
  const view = await client.post(`rescues?${new URLSearchParams(terms)}`, vault.file);
  const read = () => client.get(`rescues/${view.id}`);
  const opening = (check) =>
    wait(async () => {
      const found = (await read()).opening;
      return found && check(found) && found;
    });
  return {
    ...vault,
    id: view.id,
    view,
    read,
    opening,
    reaches: (state) => opening((found) => found.state === state),
    steps: async () => (await read()).opening.timeline.map(({ type }) => type),
    /** Waits for the nth step of a type, and returns it. */
    async step(type, n = 0) {
      const among = ({ timeline }) => timeline.filter((event) => event.type === type)[n];
      return among(await opening(among));
    },
  };
}

/** A tower on the practice chain, with an owner who has a webhook for alerts alone. */
export async function rescueTower(options = {}) {
  const world = await startTower({ openSignup: true, ...options });
  const { chain, until } = world;
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["vault.triggered"] });
  const quiet = async () => {
    await world.settle();
    await world.polls(6);
    await world.idle();
  };
  return Object.assign(world, {
    owner,
    hook,
    relay: world.esplora.relay,
    quiet,
    inMempool: (tx) => until(() => chain.mempool.has(tx.txid)),
    async armed(shape = {}, terms = {}, client = owner) {
      const vault = newRescuable(chain, { lockBlocks: 30, rates: [1, 3, 9, 27, 81], ...shape });
      const armed = await arm(client, vault, terms, until);
      await world.settle();
      return { ...armed, rescues: vault.ladders[vault.trigger.txid] };
    },
    async fund(...amounts) {
      chain.mine([chain.pay(await feeScript(owner), ...amounts)]);
      await world.settle();
    },
  });
}
