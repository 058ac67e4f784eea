import { expect, test } from "vitest";
import { feeScript, rescueTower } from "../../../testkit/rescue.ts";
import { THIEF } from "../../../testkit/wallets.js";

async function withWallet() {
  const world = await rescueTower();
  const order = (changes) => ({ network: "regtest", address: THIEF.address, ...changes });
  return Object.assign(world, {
    wallet: async () => (await world.owner.get("fee-wallet")).wallets[0],
    preview: (changes) => world.owner.post("fee-wallet/withdrawals/preview", order(changes)),
    withdraw: (changes) => world.owner.call("POST", "fee-wallet/withdrawals", order(changes)),
  });
}

test("it shows what is missing, and a deposit while that is in the mempool", async () => {
  const { chain, owner, armed, wallet, until, settle } = await withWallet();
  await armed({ anchored: true, rates: [0] }, { budget: 50_000 });
  expect(await wallet()).toMatchObject({ missing: "50294", missingCoins: 1, incoming: "0" });
  const deposit = chain.pay(await feeScript(owner), 50_294n);
  const shows = (sats) => until(async () => (await wallet()).incoming === sats);
  chain.broadcast(deposit);
  await shows("50294");
  chain.evict(deposit);
  await shows("0");
  chain.broadcast(deposit);
  await shows("50294");
  chain.mine();
  await settle();
  expect(await wallet()).toMatchObject({ missing: "0", incoming: "0", balance: "50294" });
});

test("a preview sends nothing, and a withdrawal that has come to differ from it is refused", async () => {
  const { chain, fund, preview, withdraw, quiet } = await withWallet();
  await fund(100_000n);
  const { txid, amount, fee } = await preview({ feeRate: 1.5 });
  expect([Number(amount) + Number(fee), Number(fee)]).toEqual([100_000, 165]);
  await quiet();
  expect(chain.mempool.size).toBe(0);
  await fund(900_000n);
  expect((await withdraw({ feeRate: 1.5, txid })).status).toBe(409);
  expect((await withdraw(await preview().then(({ txid }) => ({ txid })))).status).toBe(201);
});

test("a replacement can keep its amount, and then takes no other coin", async () => {
  const { fund, withdraw, preview } = await withWallet();
  await fund(100_000n);
  await withdraw({ amount: 20_000 });
  const again = { replace: true, keepAmount: true, feeRate: 10 };
  expect((await preview(again)).amount).toBe("20000");
  await withdraw({ replace: true, feeRate: 5 });
  await fund(900_000n);
  expect((await preview(again)).amount).toBe("98900");
});

test("a withdrawal that is asked for again with its key is not made again", async () => {
  const { owner, fund } = await withWallet();
  await fund(100_000n);
  const order = { network: "regtest", address: THIEF.address, amount: "20000", replace: true };
  const send = (body) =>
    owner.with({ "x-idempotency-key": "one" }).call("POST", "fee-wallet/withdrawals", body);
  const { txid } = (await send(order)).body;
  expect(await send(order)).toMatchObject({ status: 201, body: { txid } });
  expect((await send({ ...order, amount: "30000" })).body.code).toBe("IDEMPOTENCY_CONFLICT");
});
