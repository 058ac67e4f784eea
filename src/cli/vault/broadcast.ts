import type { Command } from "commander";
import { totalOf } from "../../lib/bitcoin/fees.ts";
import { SetupError } from "../../lib/errors.ts";
import {
  FILES,
  finaliseFunding,
  goesCold,
  nextSteps,
  readBurns,
  type Step,
  stepsToCold,
  type Vault,
  verifyStore,
} from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { type Chain, type ChainView, NO_COINS, withChain } from "./chain.ts";
import { blocks, coldAddressOf, effectOf, sats } from "./describe.ts";
import { cleanName, fileOrValue, folder, matchingName, openVault, unknownName } from "./inputs.ts";
import { confirm, progressBar, warn } from "./terminal.ts";
import { tryTellingTower, updateJournal } from "./tower.ts";

interface Flags {
  signed?: string[];
  offline?: true;
  yes?: true;
}

const meansAllToCold = (name: string): boolean => name === "cold" || name === "sweep";

/** Finds a step by its full name or its txid, without looking at the chain. */
async function findStep(vault: Vault, name: string, { signed }: Flags): Promise<Step | undefined> {
  const step = vault.tree.step(name);
  if (step?.kind === "funding") {
    if (!signed)
      throw new SetupError(
        `Sign ${FILES.funding} with the wallet that holds the coins, and give the result as --signed.`,
      );
    const { raw } = finaliseFunding(vault, signed.map(fileOrValue));
    // Once the funding is sent, a damaged store would lose the coins.
    await verifyStore(vault, progressBar());
    return { ...step, raw };
  }
  if (signed)
    throw new SetupError("--signed is for the funding. Everything else is signed already.");
  if (step || !/\/burn$|^[0-9a-f]{64}$/.test(name) || !folder.has(FILES.burns)) return step;
  return (await readBurns(vault, folder.read(FILES.burns))).find(
    (burn) => burn.name === name || burn.txid === name,
  );
}

/** These go whatever a source reports: it may be wrong, and a node rejects invalid ones. */
const isSentAnyway = (step: Step): boolean =>
  step.kind === "funding" || step.kind === "burn" || goesCold(step);

/** The steps to send for a name, given where the coins are. */
function resolve(
  { tree }: Vault,
  name: string,
  named: Step | undefined,
  { source, position }: ChainView,
): Step[] {
  const taken = position?.path.find(({ step }) => step.txid === named?.txid);
  if (taken && taken.depth !== 0) throw new SetupError(`${taken.step.name} has been sent already.`);
  if (named && (taken || isSentAnyway(named))) return [named];
  if (!position) throw new SetupError(`${source} ${NO_COINS}.`);
  if (meansAllToCold(name)) {
    const pushes = stepsToCold(tree, position);
    if (pushes.length > 0) return pushes;
    throw new SetupError("Nothing is left to send to cold.");
  }
  const possible = nextSteps(tree, position).map(({ step, inBlocks }) => ({ ...step, inBlocks }));
  const [step] = matchingName(possible, named?.name ?? name);
  if (!step)
    throw named
      ? new SetupError(`The coin that ${named.name} spends is not there.`)
      : unknownName(name);
  if (step.inBlocks > 0)
    throw new SetupError(`No node takes ${step.name} for another ${blocks(step.inBlocks)}.`);
  return [step];
}

async function describe({ terms }: Vault, steps: Step[]): Promise<string> {
  const [first, second] = steps as [Step, Step?];
  const fees = sats(steps.reduce((sum, { fee }) => sum + fee, 0n));
  const what = second
    ? `${counted(steps.length, "transaction")} send ${sats(totalOf(steps.flatMap(({ coins }) => coins)))} to cold`
    : `${first.name} ${effectOf(first)}`;
  const where = goesCold(first) ? `\nThe cold address is ${await coldAddressOf(terms)}.` : "";
  const risk =
    first.kind === "split"
      ? "\nA thief with the hot key gets every shard that is ripe, so move each one on in time."
      : "";
  return `On ${terms.network}, ${what}, for a fee of ${fees}. It cannot be called back.${where}${risk}`;
}

async function send(
  command: Command,
  chain: Chain,
  vault: Vault,
  steps: Step[],
  pushToCold: boolean,
): Promise<void> {
  const [{ kind }] = steps as [Step];
  const [txids, toCold] = [steps.map(({ txid }) => txid), steps.every(goesCold)];
  console.log(await describe(vault, steps));
  await confirm(command.opts<Flags>().yes, kind === "burn" ? "burn" : undefined);
  if (kind !== "funding" && kind !== "burn") {
    const announcement = { txids, pushToCold, required: !toCold };
    const told = await tryTellingTower(command, vault.tree, announcement);
    if (toCold && !told)
      warn(
        `Nothing will raise its fee of ${vault.terms.feeRate} sat/vB. See that it confirms before a shard is ripe.`,
      );
  }
  const [sent, refusals]: [string[], string[]] = [[], []];
  for (const { name, txid, raw } of steps) {
    const refusal = await chain.send({ txid, raw: raw as Buffer });
    if (refusal) {
      refusals.push(`${name} was not taken. ${refusal}`);
      continue;
    }
    sent.push(txid);
    console.log(`Sent ${name}: ${txid}`);
  }
  if (kind !== "funding") updateJournal({ sent });
  if (refusals.length === 0) return;
  const more = refusals.length > 1 ? `. Nor were ${refusals.length - 1} more` : "";
  // If it did go out, `release` alone would soon stand for the next one.
  const retry = kind === "release" ? `. To try again, give its whole name, ${steps[0]?.name}` : "";
  throw new SetupError(`${refusals[0]}${more}${retry}.`);
}

export async function broadcast(command: Command, given: string): Promise<void> {
  const flags = command.opts<Flags>();
  const [vault, name] = [await openVault(), cleanName(given)];
  const named = await findStep(vault, name, flags);
  if (flags.offline) {
    if (!named)
      throw new SetupError("With --offline, give a txid or a whole name, such as vault-1/cold.");
    console.error(`${await describe(vault, [named])}\nNothing was sent, and no tower was told.`);
    return console.log(named.raw?.toString("hex"));
  }
  await withChain(command, vault.terms.network, async (chain) => {
    const steps =
      named && isSentAnyway(named) && !chain.canLocateCoins
        ? [named]
        : resolve(vault, name, named, await chain.locateCoins(vault.tree));
    await send(command, chain, vault, steps, meansAllToCold(name));
  });
}
