// `npm run bench` runs every benchmark; `npm run bench -- scanning esplora` runs those named.
import { cpus } from "node:os";
import { esplora, ownNode, thousandAtOnce } from "./alerts.js";
import { electrum, peers } from "./anywhere.js";
import { racingOnBudget, throttled, weekOff } from "./budgets.js";
import { cosigner } from "./cosigner.js";
import { mainnetDay } from "./mainnet-day.js";
import { million } from "./million.js";
import { heavyRequests, longHistory, refusals } from "./neighbours.js";
import { sealedHints } from "./partners.js";
import { planner } from "./planner.js";
import { postgres } from "./postgres.js";
import { cleanUp } from "./rig.js";
import { registering, scanning } from "./throughput.js";
import { bitcoinWallets, evmWallets } from "./wallets.js";

const ALL = {
  ownNode,
  esplora,
  electrum,
  peers,
  thousandAtOnce,
  registering,
  scanning,
  million,
  sealedHints,
  postgres,
  planner,
  evmWallets,
  bitcoinWallets,
  cosigner,
  refusals,
  heavyRequests,
  longHistory,
  racingOnBudget,
  weekOff,
  throttled,
  mainnetDay,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(ALL);
const unknown = names.find((name) => !ALL[name]);
if (unknown) {
  console.error(`There is no benchmark "${unknown}". Choose from ${Object.keys(ALL).join(", ")}.`);
  process.exit(1);
}

function report(work, value, unit, { max, min } = {}) {
  const show = (number) =>
    `${number.toLocaleString("en", { maximumFractionDigits: number < 10 ? 1 : 0 })} ${unit}`.trim();
  const target = max === undefined ? min && `≥ ${show(min)}` : `≤ ${show(max)}`;
  const missed = value > max || value < min;
  console.log(`| ${work} | ${show(value)} | ${target ?? ""}${missed ? ", **missed**" : ""} |`);
}

console.log(`Node.js ${process.version} on ${cpus().length} × ${cpus()[0].model}\n`);
console.log("| Work | Measured | Target |\n| --- | --- | --- |");
for (const name of names) {
  try {
    await ALL[name](report);
  } finally {
    await cleanUp();
  }
}
