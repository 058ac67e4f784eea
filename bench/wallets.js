// Real blocks against 100,000 watched addresses, all imported through the API.
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { address, Block, networks } from "bitcoinjs-lib";
import { PracticeChain, PracticeEsplora, Receiver } from "../dist/demo/index.js";
import { outpoint } from "../dist/lib/bitcoin/transaction.js";
import { RecordedChain, recordedBlock } from "../testkit/evm-servers.js";
import { BLOCKS, median, noise, ownerOf, started, startTower, waitFor } from "./rig.js";

const WATCHED = 100_000;
const PER_FILE = 20_000;
const ROUNDS = 31;

/** Of the block's own parties, so that there is something to record. */
const IN_THE_BLOCK = 20;

/** A tower with an owner, whose webhook notes when each alert of one cold wallet arrives. */
async function owned(source) {
  const [tower, hook] = [await startTower({ source }), await started(new Receiver())];
  const call = await ownerOf(tower);
  const alerts = [];
  hook.intercept = () => void alerts.push(performance.now());
  return {
    call,
    async guard(cold) {
      await call("wallets", { address: cold, cold: true });
      await call("webhooks", { url: hook.url, wallet_address: cold, events: ["wallet.alert"] });
    },
    scanned: (height) =>
      waitFor(async () => (await call("health")).networks[0].scannedHeight === height),
    /** When the first alert arrives that `act` causes. */
    async alertAfter(act) {
      alerts.length = 0;
      act();
      await waitFor(() => alerts.length > 0);
      return alerts[0];
    },
    async watch(addresses) {
      for (let first = 0; first < addresses.length; first += PER_FILE) {
        const { errors } = await call(
          "wallets/import",
          addresses.slice(first, first + PER_FILE).join("\n"),
        );
        if (errors.length > 0) throw new Error(errors[0].error);
      }
    },
  };
}

/** Mines `ROUNDS` blocks. A round gives its time, and the requests that were no routine poll. */
async function measure(round) {
  const rounds = [];
  for (let n = 0; n < ROUNDS; n++) rounds.push(await round());
  return {
    ms: median(rounds.map(({ ms }) => ms)),
    calls: Math.max(...rounds.map(({ calls }) => calls)),
  };
}

const madeUp = (spell) =>
  Array.from({ length: WATCHED }, (_, n) => spell(noise(`wallet ${n}`, 20)));

export async function evmWallets(report) {
  const recorded = recordedBlock(dirname(BLOCKS), "ethereum-17053184");
  const chain = await started(new RecordedChain(1, recorded));
  const tower = await owned(`ethereum=evm:${chain.url}`);
  await tower.scanned(Number(recorded.block.number) - 1);
  const senders = [...new Set(recorded.block.transactions.map(({ from }) => from))];
  await tower.guard(senders.pop());
  let servedAt;
  chain.answered = ([{ method }]) => {
    if (/ByHash|Receipts/.test(method)) servedAt ??= performance.now();
  };
  async function round() {
    [chain.calls, servedAt] = [[], undefined];
    let block;
    const rungAt = await tower.alertAfter(() => {
      block = chain.mine();
    });
    await tower.scanned(Number(block.number));
    // The recording has no traces, so the cold wallet's balance is asked for after each block.
    await waitFor(() => chain.calls.some(({ params }) => params[1]?.blockHash === block.hash));
    return {
      ms: rungAt - servedAt,
      calls: chain.calls.filter(({ params }) => params[0] !== "latest").length,
    };
  }
  const one = await measure(round);
  const startedAt = performance.now();
  await tower.watch(madeUp((bytes) => `0x${bytes.toString("hex")}`));
  const rate = WATCHED / ((performance.now() - startedAt) / 1000);
  await tower.watch(senders.slice(0, IN_THE_BLOCK));
  const many = await measure(round);
  report("A real Ethereum block against 100,000 addresses, median", many.ms, "ms", { max: 50 });
  report("… RPC calls for it, against those with one wallet", many.calls / one.calls, "×", {
    max: 1,
  });
  await tower.watch(senders.slice(IN_THE_BLOCK));
  report(`… with all its ${senders.length + 1} senders watched`, (await measure(round)).ms, "ms");
  report("Importing those addresses", rate, "/s");
}

export async function bitcoinWallets(report) {
  const real = Block.fromBuffer(readFileSync(join(BLOCKS, "mainnet-702861.bin"))).transactions;
  const chain = new PracticeChain();
  const server = await started(new PracticeEsplora(chain));
  server.indexesScripts = false;
  const tower = await owned(`regtest=esplora:${server.url}`);
  await tower.scanned(chain.height);
  const spell = (script) => address.fromOutputScript(script, networks.regtest);
  const wpkh = (hash) => Buffer.concat([Buffer.of(0, 20), hash]);
  const cold = wpkh(noise("cold", 20));
  async function read(last) {
    await waitFor(async () => (await tower.call(`wallets/${last}`)).history.coverage !== "reading");
  }
  await tower.guard(spell(cold));
  await read(spell(cold));
  let servedAt;
  server.intercept = ({ url }) => {
    if (url.endsWith("/raw")) servedAt = performance.now();
  };
  let copies = 0;
  async function round() {
    // Another lock time gives each copy of a transaction a txid of its own.
    const filling = real.slice(1).map((tx) => {
      tx.locktime = copies;
      return { txid: tx.getId(), raw: Buffer.from(tx.toBuffer()), spends: [] };
    });
    copies++;
    const gift = chain.pay(cold, 5000n);
    server.requests.length = 0;
    const rungAt = await tower.alertAfter(() =>
      chain.mine([...filling, gift, chain.spend(outpoint(gift.txid, 0))]),
    );
    await tower.scanned(chain.height);
    return {
      ms: rungAt - servedAt,
      calls: server.requests.filter((path) => !/tip|mempool/.test(path)).length,
    };
  }
  const one = await measure(round);
  const paid = real
    .flatMap(({ outs }) => outs)
    .filter(({ script, value }) => script[0] === 0 && value < 10n ** 7n);
  const payees = [...new Set(paid.map(({ script }) => spell(script)))].slice(0, IN_THE_BLOCK);
  const addresses = [...payees, ...madeUp((hash) => spell(wpkh(hash)))];
  await tower.watch(addresses);
  for (const last of addresses.slice(-200)) await read(last);
  const many = await measure(round);
  report("A full real Bitcoin block against 100,000 addresses, median", many.ms, "ms", {
    max: 150,
  });
  report("… requests for it, against those with one wallet", many.calls / one.calls, "×", {
    max: 1,
  });
}
