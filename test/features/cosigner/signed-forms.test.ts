// The forms in which signers hand a spend back. A real node judges what the tower makes of each.
import { Transaction as Scure } from "@scure/btc-signer";
import { Psbt, script, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import {
  BACKUP,
  guardBitcoin,
  guardedTower,
  OTHER,
  signPsbt,
  to,
} from "../../../testkit/guarded.ts";
import { needPackages, startNode, testWithNode } from "../../../testkit/node.ts";
import { launch, PROGRAM } from "../../../testkit/program.ts";
import { cosigningProgram, endow } from "../../../testkit/wallet-commands.ts";

const EMPTY = Buffer.of();
const signed = (psbt) => Psbt.fromBase64(signPsbt(psbt));

function withOnly(psbt, ...fields) {
  const { data } = psbt;
  delete data.globalMap.globalXpub;
  data.outputs = data.outputs.map(() => ({}));
  data.inputs = data.inputs.map((input) =>
    Object.fromEntries(Object.entries(input).filter(([field]) => fields.includes(field))),
  );
  return psbt;
}

/** With an empty item for each missing signature, as a signer writes a partly signed transaction. */
function partlySigned(psbt, blanks = 1) {
  const tx = Transaction.fromBuffer(psbt.data.getTransaction());
  for (const [n, input] of psbt.data.inputs.entries()) {
    const { partialSig, tapScriptSig, tapLeafScript, redeemScript, witnessScript } = input;
    if (tapScriptSig) {
      const [{ script: leaf, controlBlock }] = tapLeafScript;
      tx.setWitness(n, [EMPTY, tapScriptSig[0].signature, leaf, controlBlock]);
      continue;
    }
    const stack = [EMPTY, ...Array(blanks).fill(EMPTY), partialSig[0].signature];
    if (witnessScript) tx.setWitness(n, [...stack, witnessScript]);
    if (redeemScript)
      tx.setInputScript(n, script.compile([...(witnessScript ? [] : stack), redeemScript]));
  }
  return tx;
}

/** Two keys finalize a script. In taproot they sign a leaf of their own, so there it is one key. */
function finalized(base64) {
  const psbt = signed(base64);
  if (!psbt.data.inputs[0].tapScriptSig)
    return Psbt.fromBase64(signPsbt(psbt.toBase64(), BACKUP)).finalizeAllInputs();
  return psbt.finalizeAllInputs();
}

function versionTwo(psbt) {
  const options = { allowUnknownInputs: true, disableScriptCheck: true };
  return Buffer.from(Scure.fromPSBT(psbt.toBuffer(), options).toPSBT(2));
}

const FORMS = {
  binary: (psbt) => Buffer.from(signed(psbt).toBuffer()),
  hex: (psbt) => signed(psbt).toHex().toUpperCase(),
  "a text file": (psbt) => Buffer.from(`${signPsbt(psbt).replace(/.{64}/g, "$&\r\n")}\r\n`),
  "version 2": (psbt) => versionTwo(signed(psbt)),
  stripped: (psbt) => withOnly(signed(psbt), "partialSig", "tapScriptSig").toBase64(),
  finalized: (psbt) => finalized(psbt).toBase64(),
  "finalized in version 2": (psbt) => versionTwo(finalized(psbt)),
  "finalized and stripped": (psbt) =>
    withOnly(finalized(psbt), "finalScriptSig", "finalScriptWitness").toBase64(),
  "a final transaction": (psbt) => finalized(psbt).extractTransaction().toHex(),
  "a transaction in binary": (psbt) => Buffer.from(finalized(psbt).extractTransaction().toBuffer()),
  "a partly signed transaction": (psbt) => partlySigned(signed(psbt)).toHex(),
  "a transaction with a place for each key": (psbt) => partlySigned(signed(psbt), 2).toHex(),
};

function handIn(client, { id }, given) {
  const path = `spends/${id}/sign`;
  return Buffer.isBuffer(given)
    ? client.with({ "content-type": "application/octet-stream" }).call("POST", path, given)
    : client.call("POST", path, { psbt: given });
}

for (const [layout, type] of [
  ["bitgo", "p2sh"],
  ["bitgo", "p2shP2wsh"],
  ["bitgo", "p2tr"],
  ["standard", "p2wsh"],
]) {
  testWithNode(`${layout} ${type}: every form of a signed spend is co-signed`, async (context) => {
    const node = await startNode();
    if (type === "p2tr") await needPackages(node, context);
    const world = await cosigningProgram(node.source());
    await world.run.printed(/Watching regtest/);
    const wallet = await guardBitcoin(world, "Treasury", { layout });
    const forms = Object.entries(FORMS);
    await endow(node, Array(2 * forms.length).fill(await wallet.address(type)));
    await world.until(
      async () => (await wallet.balance()).available === `${2 * forms.length}000000`,
    );
    for (const [name, encode] of forms) {
      const spend = await wallet.build(to(1_500_000));
      const { status, body } = await handIn(world.sam, spend, encode(spend.psbt));
      expect.soft([name, status, body.error]).toEqual([name, 200, null]);
      if (status !== 200) continue;
      const { txHash } = await wallet.reaches(spend, "broadcast");
      expect(await node.rpc("getrawmempool")).toContain(txHash);
    }
  });
}

test("what comes back damaged, unsigned or changed is told why, and the spend stays open", async () => {
  const world = await guardedTower([]);
  const { sam, wallet } = world;
  await world.fund([1_000_000n], wallet, "p2sh");
  const spend = await wallet.build(to(100_000));
  const whole = finalized(spend.psbt).extractTransaction();
  const [redirected, cutScript] = [whole.clone(), finalized(spend.psbt)];
  redirected.outs[0].script = OTHER.script;
  cutScript.data.inputs[0].finalScriptSig = Buffer.from("004730", "hex");
  const unsigned = Buffer.from(Psbt.fromBase64(spend.psbt).data.getTransaction());
  for (const [given, fault] of [
    [redirected.toHex(), `not the transaction of spend ${spend.id}`],
    [whole.toHex().slice(0, -20), "not a PSBT, nor a whole transaction"],
    [`02000000${"00".repeat(500_000)}`, "too large"],
    [unsigned.toString("hex"), "input 0 has no signature"],
    [cutScript.toBase64(), "damaged"],
  ]) {
    const { status, body } = await handIn(sam, spend, given);
    expect.soft([status, body.error]).toEqual([400, expect.stringContaining(fault)]);
  }
  expect((await wallet.submit(spend)).status).toBe(200);
});

testWithNode("submit takes a transaction's file, and at a terminal asks first", async () => {
  const node = await startNode();
  const world = await cosigningProgram(node.source());
  await world.run.printed(/Watching regtest/);
  const wallet = await guardBitcoin(world);
  await endow(node, [await wallet.address()]);
  await world.until(async () => (await wallet.balance()).available === "1000000");
  const spend = await wallet.build(to(100_000));
  world.write("final.txn", finalized(spend.psbt).extractTransaction().toBuffer());
  const { apiKey } = await world.sam.post("keys", { name: "laptop" });
  const env = { BELFRY_API_KEY: apiKey, BELFRY_TOWER: world.url };
  const line = `'${PROGRAM.join("' '")}' wallet submit --spend ${spend.id} final.txn`;
  for (const answer of ["n", "y"]) {
    expect((await world.sam.get(`spends/${spend.id}`)).state).toBe("unsigned");
    const run = launch(["-qec", line, "/dev/null"], { command: ["script"], cwd: world.cwd, env });
    await run.printed(/0\.001 BTC.*Go on\?/s);
    run.child.stdin.write(`${answer}\n`);
    expect(await run.ended).toBe(answer === "y" ? 0 : 1);
  }
  await wallet.reaches(spend, "broadcast");
});
