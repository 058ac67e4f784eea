import { Psbt } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import {
  BACKUP,
  guardBitcoin,
  guardedTower,
  OTHER,
  PAYEE,
  signPsbt,
  to,
  USER,
} from "../../../testkit/guarded.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { cosigningProgram, endow, received } from "../../../testkit/wallet-commands.ts";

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

testWithNode(
  "--to takes a link too, and what is signed has to pay what the link asks",
  async () => {
    const node = await startNode();
    const world = await cosigningProgram(node.source());
    const { owner, attempt, command } = world;
    await world.run.printed(/Watching regtest/);
    const wallet = await guardBitcoin(world, "Treasury", { layout: "standard" });
    world.write("sheet.json", JSON.stringify(await owner.get(`${wallet.path}/recovery-sheet`)));
    world.write("user.key", USER.master.privateExtendedKey);
    world.write("backup.key", BACKUP.master.privateExtendedKey);
    await endow(node, Array(2).fill(await wallet.address()));
    await world.until(async () => (await wallet.balance()).available === "2000000");
    const link = `bitcoin:${PAYEE.address}`;
    const flags = (...payees) => [
      ...["--sheet", "sheet.json", "--key", "user.key", "--yes"],
      ...payees.flatMap((payee) => ["--to", payee]),
    ];
    const refusal = (words) => ({ code: 1, stdout: "", stderr: expect.stringContaining(words) });

    for (const [payee, fault] of [
      [`${link}?amount=0.001=200000`, "asks for 100,000 sats, and the amount after it is 200000"],
      [`${link}?amount=0.001=all`, "the link asks for 100,000 sats"],
      [`${link}?label=Rent`, "the link has no amount"],
      [`${link}?amount=0.01&label=5000`, "may be its last parameter or the amount"],
      [`${link}?amount=0.001&REQ-expiry=soon`, "the link requires req-expiry"],
      [`${link}?amount=0,001`, "not a number of BTC"],
      [
        "BITCOIN:BC1QW508D6QEJXTDG4Y5R3ZARVARY0C5XW7KV8F3T4?amount=0.001",
        "not an address on regtest. It is one on bitcoin.",
      ],
      [PAYEE.address, "it must be address=amount"],
    ])
      expect(await attempt("send", ...flags(payee)), payee).toMatchObject(refusal(fault));
    expect((await owner.get("spends")).spends).toEqual([]);

    const payees = [
      `${link}?amount=0.001&message=Rent%20%26%20bills`,
      `${link}?amount=0.0001`.toUpperCase(),
      `${link}=2000`,
      `${link}?label=Rent=0.00003btc`,
      `${link}?amount=.00004&label=5000=4000`,
    ];
    await command("send", ...flags(...payees));
    await world.until(async () => (await node.rpc("getrawmempool")).length === 1);
    await node.mine();
    expect(await received(node, PAYEE)).toBe(119_000);

    world.write("spend.psbt", (await wallet.build(to(100_000))).psbt);
    const sign = (payee) => attempt("sign", "spend.psbt", ...flags(payee));
    for (const other of [`${link}?amount=0.0001`, `bitcoin:${OTHER.address}?amount=0.001`])
      expect(await sign(other)).toMatchObject(refusal("Nothing was signed: it does not pay"));
    expect((await sign(`${link}?amount=0.001`)).stdout).toMatch(/^cHNidP8/);

    const recover = (payee) =>
      attempt(
        ...["recover", "--sheet", "sheet.json", "--user-key", "user.key", "--backup-key"],
        ...["backup.key", "--source", node.source(), "--gap", "5", "--yes", "--to", payee],
      );
    expect(await recover(`${link}?amount=0.001`)).toMatchObject(refusal("sends whole coins"));
    expect((await recover(`bitcoin:${OTHER.address}?label=Refuge`)).code).toBe(0);
    await node.mine();
    expect(await received(node, OTHER)).toBeGreaterThan(1_870_000);
  },
);
