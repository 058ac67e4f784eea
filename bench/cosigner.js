import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { BACKUP, PAYEE, scriptOf, signPsbt, USER } from "../testkit/signer.js";
import { median, noise, ownerOf, started, startTower, waitFor } from "./rig.js";

const [COINS, PAYMENTS] = [10_000, 15];

/** The tower's two calls for a payment. The user's own signing between them is not timed. */
export async function cosigner(report) {
  const chain = new PracticeChain();
  const esplora = await started(new PracticeEsplora(chain));
  const tower = await startTower({
    source: `regtest=esplora:${esplora.url}`,
    flags: ["--cosigner"],
  });
  const call = await ownerOf(tower);
  await call("guarded-wallets", {
    name: "Busy",
    network: "regtest",
    userKey: USER.origin + USER.xpub,
    backupKey: BACKUP.xpub,
  });
  await call("rules", { type: "amount", limit: "100000000", action: "deny" });
  await call("rules", {
    type: "velocity",
    limit: "1000000000",
    windowMs: 86_400_000,
    action: "deny",
  });
  const scripts = [];
  for (let n = 0; n < 50; n++)
    scripts.push(scriptOf((await call("guarded-wallets/1/addresses", {})).address));
  await waitFor(async () => (await call("wallets")).wallets[0].history.coverage === "full");

  const amountOf = (n) => 10_000n + BigInt(noise(`coin ${n}`, 4).readUInt32BE() % 990_000);
  const amounts = Array.from({ length: COINS }, (_, n) => amountOf(n));
  const gifts = amounts.map((sats, n) => chain.pay(scripts[n % scripts.length], sats));
  for (let from = 0; from < COINS; from += 2000) chain.mine(gifts.slice(from, from + 2000));
  const total = String(amounts.reduce((sum, sats) => sum + sats));
  await waitFor(async () => (await call("guarded-wallets/1")).balances[0].available === total);
  await waitFor(async () => (await call("deposits?state=unscreened&limit=1")).count === 0);
  await waitFor(async () => (await call("wallets")).wallets[0].history.coverage === "full");

  async function pay(amount) {
    const builtFrom = performance.now();
    const { id, psbt } = await call("guarded-wallets/1/spends", {
      recipients: [{ address: PAYEE.address, amount }],
      feeRate: 5,
    });
    const building = performance.now() - builtFrom;
    const signed = signPsbt(psbt);
    const signedFrom = performance.now();
    const { signedAt } = await call(`spends/${id}/sign`, { psbt: signed });
    const time = building + performance.now() - signedFrom;
    if (!signedAt) throw new Error("It was not co-signed");
    await waitFor(async () => (await call(`spends/${id}`)).state === "broadcast");
    chain.mine();
    await waitFor(async () => (await call(`spends/${id}`)).state === "confirmed");
    return time;
  }
  for (const [inputs, amount] of [
    ["1 input", "600000"],
    ["5 inputs", "4500000"],
  ]) {
    const times = [];
    for (let n = 0; n < PAYMENTS; n++) times.push(await pay(amount));
    report(`Build and co-sign from 10,000 coins, ${inputs}, median`, median(times), "ms", {
      max: 500,
    });
    report("… at worst", Math.max(...times), "ms");
  }
}
