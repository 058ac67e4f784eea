// Timelocked wallets, and a tower that watches them.
import { derive } from "../src/lib/bitcoin/descriptors.ts";
import { claim } from "./api.ts";
import { Hook } from "./services.ts";
import { started } from "./stage.ts";
import { startTower } from "./tower.ts";
import { COLD, HOT, PAYER, wallet } from "./wallets.js";

export const SIGNERS = { A: COLD, B: HOT, C: PAYER, D: wallet("heir") };

/** Puts keys in the place of `@A` to `@D`. Those in `signers` are private. */
export function withKeys(template, path = "<0;1>/*", signers = "") {
  return template.replace(/@([A-D])/g, (_, name) => {
    const { origin, xpub, account } = SIGNERS[name];
    return `${origin}${signers.includes(name) ? account.privateExtendedKey : xpub}/${path}`;
  });
}

export const liana = (lock) => `wsh(or_d(pk(@A),and_v(v:pkh(@B),${lock})))`;

export const addressAt = (template, index = 0) =>
  derive(withKeys(template, "0/*"), "regtest", index);

/** Its one channel asks for `wallet.alert` and nothing else. */
export async function lockTower(options = {}) {
  const world = await startTower(options);
  const [owner, hook] = [await claim(world), await started(new Hook())];
  await owner.post("webhooks", { url: hook.target, events: ["wallet.alert"] });
  async function watch(template, settings = {}) {
    const address = withKeys(template);
    const { id } = await owner.post("wallets", { address, gapLimit: 3, ...settings });
    const get = (what = "") => owner.get(`wallets/${id}/${what}`);
    await world.until(async () => (await get()).history.coverage !== "reading");
    const heard = (type = "") =>
      hook.bodies.filter(
        (body) => body.data.walletId === id && body.type.startsWith(`wallet.${type}`),
      );
    return {
      id,
      get,
      heard,
      hears: (type, txid = undefined) =>
        world.until(() => heard(type).find(({ data }) => data.txHash === txid)),
      stages: () => heard("recovery").flatMap(({ data }) => data.stage ?? []),
    };
  }
  return Object.assign(world, { owner, hook, watch });
}
