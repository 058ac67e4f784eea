import { claim, invite, signUp } from "./api.ts";
import { Hook } from "./services.ts";
import { KEYS, PAYEE, scriptOf, signPsbt } from "./signer.js";
import { started } from "./stage.ts";
import { startTower } from "./tower.ts";

export * from "./signer.js";

export const to = (amount, { address } = PAYEE, more = {}) => ({
  recipients: [{ address, amount: String(amount) }],
  feeRate: 2,
  ...more,
});

/** An owner, two approvers who are admins, a spender, and a hook that hears everything of theirs. */
export async function gather(world, owner = undefined) {
  owner ??= await claim(world);
  const join = async (name, role) => {
    const account = await signUp(world, name);
    return Object.assign(await invite(owner, account, role), {
      email: account.email,
      accountId: account.accountId,
    });
  };
  const [ann, ben, sam] = [
    await join("ann", "admin"),
    await join("ben", "admin"),
    await join("sam", "spender"),
  ];
  for (const { email } of [ann, ben]) await owner.post("approvers", { email });
  const hook = await started(new Hook());
  const events = ["guard.*", "spend.*", "approval.*", "deposit.*", "gas.*", "wallet.alert"];
  const channel = await owner.post("webhooks", { url: hook.target, events });
  const heard = (type) => hook.bodies.filter((event) => event.type === type);
  return { owner, ann, ben, sam, hook, channel, heard };
}

/** What a client does with one wallet. `sign` gives the body of a spend's signature. */
export function handleOn(world, id, sign) {
  const path = `guarded-wallets/${id}`;
  const build = (order, by = world.sam) => by.post(`${path}/spends`, order);
  const submit = async (spend, by = world.sam) =>
    by.call("POST", `spends/${spend.id}/sign`, await sign(spend));
  return {
    id,
    path,
    build,
    submit,
    /** Builds and signs. Returns the spend, whatever the verdict. */
    async pay(order, by = world.sam) {
      const { status, body } = await submit(await build(order, by), by);
      if (status >= 400 && !body.spend) throw new Error(`Signing got ${status}: ${body.error}`);
      return body.spend ?? body;
    },
    reaches: ({ id }, state) =>
      world.until(async () => {
        const spend = await world.owner.get(`spends/${id}`);
        return spend.state === state && spend;
      }),
    balance: async (n = 0) => (await world.owner.get(path)).balances[n],
    address: async (type = undefined) =>
      (await world.owner.post(`${path}/addresses`, { type })).address,
  };
}

export async function guardBitcoin(world, name = "Treasury", more = {}) {
  const view = await world.owner.post("guarded-wallets", {
    name,
    network: "regtest",
    ...KEYS,
    ...more,
  });
  return { view, ...handleOn(world, view.id, ({ psbt }) => ({ psbt: signPsbt(psbt) })) };
}

export const COSIGNING = {
  cosigner: { mainnet: false },
  openSignup: true,
  allowPrivateTargets: true,
};

/** On the practice chain, with a wallet that has these confirmed coins. */
export async function guardedTower(coins = [1_000_000n], options = {}) {
  const world = await startTower({ ...COSIGNING, settled: false, ...options });
  Object.assign(world, await gather(world));
  const wallet = await guardBitcoin(world);
  async function fund(amounts, target = wallet, type = undefined) {
    const before = BigInt((await target.balance()).available);
    const gift = world.chain.pay(scriptOf(await target.address(type)), ...amounts);
    world.chain.mine([gift]);
    await world.until(async () => BigInt((await target.balance()).available) > before);
    return gift;
  }
  if (coins.length > 0) await fund(coins);
  return Object.assign(world, { wallet, fund });
}
