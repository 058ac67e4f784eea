import { expand, networks } from "@bitcoinerlab/descriptors-scure";
import { Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { guardBitcoin, guardedTower, scriptOf, to } from "../../../testkit/guarded.ts";

const STANDARD = { layout: "standard" };

test("a standard wallet receives at its descriptor's addresses, and spends with change", async () => {
  const world = await guardedTower([]);
  const wallet = await guardBitcoin(world, "Standard", STANDARD);
  expect(world.wallet.view.layout).toBe("bitgo");
  expect(wallet.view).toMatchObject({ layout: "standard", isKeyProven: false });
  expect(wallet.view.keys.belfry).toMatch(/^\[\w{8}\/48h\/1h\/0h\/2h\]tpub/);
  const paths = Object.values(wallet.view.keys).map((key) => `${key}/0/*`);
  for (const index of [0, 1, 2, 3]) {
    const descriptor = `wsh(sortedmulti(2,${paths}))`;
    const { payment } = expand({ descriptor, index, network: networks.regtest });
    expect(scriptOf(await wallet.address())).toEqual(Buffer.from(payment.output));
  }
  await world.fund([500_000n], wallet);
  const spend = await wallet.build(to(100_000));
  const { globalMap, inputs, outputs } = Psbt.fromBase64(spend.psbt).data;
  expect(globalMap.globalXpub).toHaveLength(3);
  expect(inputs[0].nonWitnessUtxo).toBeDefined();
  expect(inputs[0].bip32Derivation.map(({ path }) => path)).toContain("m/48'/1'/0'/2'/0/4");
  expect(outputs[1].bip32Derivation.map(({ path }) => path)).toContain("m/48'/1'/0'/2'/1/0");
  await wallet.submit(spend);
  await wallet.reaches(spend, "broadcast");
  expect((await world.owner.get(wallet.path)).isKeyProven).toBe(true);
});
