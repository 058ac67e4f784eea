import { Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { BACKUP, guardedTower, PAYEE, signPsbt, to } from "../../../testkit/guarded.ts";

test("a payee may be a BIP 21 link, which has to agree with the amount", async () => {
  const { sam, wallet } = await guardedTower();
  const link = `bitcoin:${PAYEE.address}`;
  const quote = async (address, amount) =>
    (await sam.call("POST", `${wallet.path}/fee-quote`, { recipients: [{ address, amount }] }))
      .body;
  for (const [address, amount] of [
    [`${link}?amount=.001&label=Rent%20%26%20bills&lightning=lnbc1`],
    [`${link}?amount=0.001`.toUpperCase()],
    [`${link}?amount=0.001`, "100000"],
    [link, "100000"],
  ])
    expect((await quote(address, amount)).payments).toMatchObject([
      { to: PAYEE.address, amount: "100000" },
    ]);
  for (const [address, amount, fault] of [
    [`${link}?amount=0.001`, "200000", "the link asks for 100000 sats"],
    [`${link}?amount=0.001`, "all", "the link asks for 100000 sats"],
    [link, undefined, "amount: is required"],
    [PAYEE.address, undefined, "amount: is required"],
    [`${link}?amount=0,001`, undefined, "not a number of BTC"],
    [`${link}?amount=0.000000001`, undefined, "at most 8 decimals"],
    [`${link}?amount=1&amount=2`, undefined, "several amounts"],
    [`${link}?req-expiry=1`, "100000", "requires req-expiry"],
    ["bitcoin:?lightning=lnbc1", "100000", "no on-chain address"],
    ["bitcoin:bc1qw508d6qejxtdg4y5r3zarvary0c5xw7kv8f3t4", "100000", "not an address on regtest"],
  ])
    expect(JSON.stringify(await quote(address, amount))).toContain(fault);
});

test("a PSBT that was finalized with both of the user's keys is co-signed, or told why not", async () => {
  const { sam, wallet } = await guardedTower();
  const spend = await wallet.build(to(100_000));
  const psbt = Psbt.fromBase64(signPsbt(signPsbt(spend.psbt), BACKUP)).finalizeAllInputs();
  const hollow = psbt.clone();
  hollow.data.inputs[0].finalScriptWitness = Buffer.from("010100", "hex");
  const sign = (one) => sam.call("POST", `spends/${spend.id}/sign`, { psbt: one.toBase64() });
  expect(JSON.stringify((await sign(hollow)).body)).toContain("input 0 is finalized");
  await wallet.reaches((await sign(psbt)).body, "broadcast");
});
