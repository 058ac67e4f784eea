import { networks } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { outpoint } from "../../../src/lib/bitcoin/transaction.ts";
import { authorise, SERVICE } from "../../../testkit/commitments.ts";
import { answering } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

const paidTower = (options = {}) =>
  startTower({ withCommitments: true, before: ({ folder }) => authorise(folder), ...options });

test("any spend of the vault's output rings, listed or not, and no other output does", async () => {
  const { chain, phone, settle } = await startTower();
  const vault = await phone.watch(chain.newVault());
  chain.mine([vault.commitment, chain.spend(outpoint(vault.commitment.txid, 1))]);
  await settle();
  expect(phone.pushes).toEqual([]);
  const unlisted = chain.spend(outpoint(vault.commitment.txid, 0));
  chain.mine([unlisted]);
  expect((await phone.nextPush()).data.txid).toBe(unlisted.txid);
});

test("vaultOutput moves the watch to another output", async () => {
  const { chain, phone, settle } = await startTower();
  const vault = await phone.watch(chain.newVault(), {}, { vaultOutput: 1, triggerTxIds: [] });
  chain.mine([vault.trigger]);
  await settle();
  expect(phone.pushes).toEqual([]);
  const spend = chain.spend(outpoint(vault.commitment.txid, 1));
  chain.mine([spend]);
  expect((await phone.nextPush()).data.txid).toBe(spend.txid);
});

test("without the flag, an unreadable commitment is logged and the triggers are watched", async () => {
  const { chain, phone, logged } = await startTower();
  const vault = await phone.watch(chain.newVault(), {}, { commitment: "0200beef" });
  await logged(/commitment: is not a transaction/);
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test("with the flag, a commitment must be a transaction, paid and unused", async () => {
  const { chain, phone, newPhone } = await paidTower();
  const [paid, other] = [chain.newVault({ payTo: SERVICE }), chain.newVault({ payTo: SERVICE })];
  const status = async (vaults, changes = {}) => (await phone.register(vaults, {}, changes)).status;
  expect(await status([paid], { commitment: undefined })).toBe(403);
  expect(await status([paid], { commitment: "0200beef" })).toBe(400);
  expect(await status([paid], { commitment: "not hex" })).toBe(400);
  expect(await status([chain.newVault()])).toBe(403);
  expect(await status([paid])).toBe(200);
  expect((await newPhone("tablet").register([paid])).status).toBe(200);

  expect(await status([other, { ...paid, vaultId: "another" }])).toBe(403);
  expect((await phone.acknowledge(other)).status).toBe(404);
  expect(await status([{ ...other, vaultId: "its commitment is still free" }])).toBe(200);
});

test("a refused request takes nothing from those stored along with it", async () => {
  const { chain, phone, newPhone } = await paidTower();
  const taken = await phone.watch(chain.newVault({ payTo: SERVICE }));
  const requests = Array.from({ length: 20 }, (_, n) => ({
    phone: newPhone(`phone-${n}`),
    vault: n % 3 ? chain.newVault({ payTo: SERVICE }) : { ...taken, vaultId: `copy-${n}` },
  }));
  const replies = await Promise.all(requests.map(({ phone, vault }) => phone.register([vault])));
  for (const [n, { phone, vault }] of requests.entries()) {
    const stored = (await phone.acknowledge(vault)).status;
    expect([replies[n].status, stored]).toEqual(n % 3 ? [200, 200] : [403, 404]);
  }
});

test.each([
  ["tape", "regtest", networks.regtest, `0020${"cd".repeat(32)}`],
  ["bitcoin", "bitcoin", networks.bitcoin, `a914${"cd".repeat(20)}87`],
  ["testnet", "testnet", networks.testnet, `76a914${"cd".repeat(20)}88ac`],
])(
  "an address added for %s while the tower runs counts at once",
  async (name, file, network, hex) => {
    const { chain, newPhone, folder } = await startTower({
      withCommitments: true,
      settled: false,
      sources: ({ esplora }) => [`${name}=esplora:${esplora.url}`],
    });
    const [phone, payTo] = [newPhone("owner", `/${name}`), Buffer.from(hex, "hex")];
    const vault = chain.newVault({ payTo });
    expect((await phone.register([vault])).status).toBe(403);
    authorise(folder, payTo, file, network);
    expect((await phone.register([vault])).status).toBe(200);
  },
);

test("with the flag, a listed trigger that does not spend the commitment stays silent", async () => {
  const { chain, phone, settle } = await paidTower();
  const [vault, stray] = [chain.newVault({ payTo: SERVICE }), chain.spend()];
  await phone.watch(vault, {}, { triggerTxIds: [stray.txid, vault.trigger.txid] });
  chain.broadcast(stray);
  await settle();
  chain.mine();
  await settle();
  expect(phone.pushes).toEqual([]);
  chain.broadcast(vault.trigger);
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});

test.each([
  ["fails", () => answering(/\/hex$/, 503)],
  ["denies having it", () => answering(/\/hex$/, 404)],
  [
    "shows another transaction",
    (chain) => answering(/\/hex$/, 200, chain.spend().raw.toString("hex")),
  ],
])("a trigger is checked again and again while the source %s", async (_, fault) => {
  const { chain, phone, esplora, settle, until } = await paidTower();
  const vault = await phone.watch(chain.newVault({ payTo: SERVICE }));
  await settle();
  esplora.intercept = fault(chain);
  chain.broadcast(vault.trigger);
  await until(() => esplora.requests.filter((path) => path.endsWith("/hex")).length >= 3);
  expect(phone.pushes).toEqual([]);
  esplora.intercept = undefined;
  expect((await phone.nextPush()).data.txid).toBe(vault.trigger.txid);
});
