import { readFileSync } from "node:fs";
import { join } from "node:path";
import { Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { ALICE, testWithAnvil } from "../../../testkit/anvil.ts";
import {
  BACKUP,
  guardBitcoin,
  guardedTower,
  KEYS,
  signPsbt,
  to,
  USER,
} from "../../../testkit/guarded.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import * as safe from "../../../testkit/safe.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

const refusal = (words) => ({ status: 400, body: { error: expect.stringContaining(words) } });

/** The page's flag and the protection check must always agree. */
async function isWarned({ owner }, { path }) {
  const [{ walletId, isKeyProven }, { checks }] = [
    await owner.get(path),
    await owner.get("protection"),
  ];
  const warned = checks.some(
    ({ about, reason }) => about === `wallet:${walletId}` && reason.includes("has not signed"),
  );
  expect(warned).toBe(!isKeyProven);
  return warned;
}

const forgetProofs = ({ tower }) =>
  tower.store.write(({ db }) => db.deleteFrom("key_proofs").execute());

test.each(["standard", "bitgo"])(
  "a test signature ends an empty %s wallet's warning",
  async (layout) => {
    const world = await guardedTower([]);
    const { sam, owner } = world;
    const wallet = await guardBitcoin(world, "New", { layout });
    const path = `${wallet.path}/test-signature`;
    const handIn = (psbt) => sam.call("POST", path, { psbt });
    const { psbt } = await sam.get(path);
    const others = (await sam.get(`${world.wallet.path}/test-signature`)).psbt;

    expect(await handIn(psbt)).toMatchObject(refusal("has no signature by the user's key"));
    expect(await handIn(signPsbt(psbt, BACKUP))).toMatchObject(
      refusal("the backup key's signature"),
    );
    expect(await handIn(signPsbt(others))).toMatchObject(
      refusal("not the transaction of this wallet's test"),
    );
    expect(await isWarned(world, wallet)).toBe(true);

    await owner.post(`${wallet.path}/freeze`);
    expect(await handIn(signPsbt(psbt))).toMatchObject({ status: 200 });
    expect([await isWarned(world, wallet), await isWarned(world, world.wallet)]).toEqual([
      false,
      true,
    ]);
    expect((await owner.get("spends")).spends).toEqual([]);
  },
);

test("a spend proves the user's key, also one from before proofs were kept, but not the backup's", async () => {
  const world = await guardedTower([1_000_000n, 1_000_000n]);
  const { wallet, sam } = world;
  const { id, psbt } = await wallet.build(to(1000));
  await sam.post(`spends/${id}/sign`, { psbt: signPsbt(psbt, BACKUP) });
  expect(await isWarned(world, wallet)).toBe(true);
  await wallet.pay(to(1000));
  expect(await isWarned(world, wallet)).toBe(false);
  await forgetProofs(world);
  expect(await isWarned(world, wallet)).toBe(false);
});

testWithAnvil("a Safe's test can be signed before it is deployed, by the user alone", async () => {
  const world = await safe.towerWithSafe();
  const { owner } = world;
  const wallet = world.handle(
    (await owner.post("guarded-wallets", { name: "New", ...safe.OWNERS })).id,
  );
  const path = `${wallet.path}/test-signature`;
  const { typedData } = await owner.get(path);
  expect(typedData.message).toMatchObject({
    to: typedData.domain.verifyingContract,
    value: "0",
    data: "0x",
    operation: 0,
    gasPrice: "0",
  });
  const handIn = async (key) =>
    owner.call("POST", path, { signature: await key.signTypedData(typedData) });
  expect(await handIn(safe.THIRD)).toMatchObject(refusal("is not an owner's signature"));
  expect(await handIn(safe.BACKUP)).toMatchObject(refusal("the backup key's signature"));
  expect(await isWarned(world, wallet)).toBe(true);
  expect(await handIn(safe.USER)).toMatchObject({ status: 200 });
  expect(await isWarned(world, wallet)).toBe(false);
});

testWithAnvil("a Safe's spend proves the user's key, and not the backup's", async () => {
  const world = await safe.guardedSafe();
  const { wallet, sam } = world;
  const first = await wallet.build(safe.paying(ALICE, 1));
  await sam.post(`spends/${first.id}/sign`, {
    signature: await safe.BACKUP.signTypedData(first.typedData),
  });
  await wallet.settles(first);
  expect(await isWarned(world, wallet)).toBe(true);
  await wallet.pay(safe.paying(ALICE, 1));
  await forgetProofs(world);
  expect(await isWarned(world, wallet)).toBe(false);
});

testWithNode(
  "belfry wallet test signs with a key or passes files, and a node refuses what it signs",
  async () => {
    const node = await startNode();
    const world = await cosigningProgram(node.source());
    const { owner, command, attempt } = world;
    const isProven = async (id) => (await owner.get(`guarded-wallets/${id}`)).isKeyProven;
    for (const layout of ["standard", "bitgo"]) {
      const { id } = await owner.post("guarded-wallets", {
        name: layout,
        network: "regtest",
        layout,
        ...KEYS,
      });
      world.write(
        `${layout}.json`,
        JSON.stringify(await owner.get(`guarded-wallets/${id}/recovery-sheet`)),
      );
    }
    world.write("user.key", USER.master.privateExtendedKey);

    const standard = ["test", "--sheet", "standard.json"];
    await command(...standard, "--out", "test.psbt");
    const psbt = readFileSync(join(world.cwd, "test.psbt")).toString("base64");
    expect(await attempt(...standard, "user.key")).toMatchObject({
      code: 1,
      stderr: expect.stringContaining("not a PSBT"),
    });
    world.write("signed.psbt", signPsbt(psbt));
    await command(...standard, "signed.psbt");
    expect([await isProven(1), await isProven(2)]).toEqual([true, false]);
    await command("test", "--sheet", "bitgo.json", "--key", "user.key");
    expect(await isProven(2)).toBe(true);

    const whole = Psbt.fromBase64(signPsbt(signPsbt(psbt), BACKUP)).finalizeAllInputs();
    const parent = Buffer.from(whole.data.inputs[0].nonWitnessUtxo).toString("hex");
    for (const hex of [parent, whole.extractTransaction().toHex()])
      expect(await node.rpc("testmempoolaccept", [hex])).toMatchObject([
        { allowed: false, "reject-reason": "missing-inputs" },
      ]);
  },
);
