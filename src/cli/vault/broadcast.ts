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
import { type Chain, NO_TRACE, type View, withChain } from "./chain.ts";
import { fileOrValue, folder, openVault } from "./inputs.ts";
import { amendJournal } from "./journal.ts";
import { endingIn, tidyName, unknown } from "./names.ts";
import { confirm, progressBar, warn } from "./terminal.ts";
import { tryTellingTower } from "./tower.ts";
import { blocks, coldAddressOf, effectOf, sats } from "./wording.ts";

interface Flags {
  signed?: string[];
  offline?: true;
  yes?: true;
}

const meansAll = (name: string): boolean => name === "cold" || name === "sweep";

/** The step that a whole name or a txid stands for. */
async function exactly(vault: Vault, name: string, { signed }: Flags): Promise<Step | undefined> {
  const step = vault.tree.step(name);
  if (step?.kind === "funding") {
    if (!signed)
      throw new SetupError(
        `Sign ${FILES.funding} with the wallet that holds the coins, and give the result as --signed.`,
      );
    const { raw } = finaliseFunding(vault, signed.map(fileOrValue));
    // This is the last moment at which a damaged store costs nothing.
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

/** What a name stands for, given where the coins are. */
function resolve(
  { tree }: Vault,
  name: string,
  named: Step | undefined,
  { source, position }: View,
): Step[] {
  const taken = position?.path.find(({ step }) => step.txid === named?.txid);
  if (taken && taken.depth !== 0) throw new SetupError(`${taken.step.name} has been sent already.`);
  // A source that is wrong about the vault must not stand in the way of these. A node will judge them.
  if (named && (taken || named.kind === "funding" || named.kind === "burn" || goesCold(named)))
    return [named];
  if (!position) throw new SetupError(`${source} ${NO_TRACE}.`);
  if (meansAll(name)) {
    const pushes = stepsToCold(tree, position);
    if (pushes.length > 0) return pushes;
    throw new SetupError("Nothing is left to send to cold.");
  }
  const possible = nextSteps(tree, position).map(({ step, inBlocks }) => ({ ...step, inBlocks }));
  const [step] = endingIn(possible, named?.name ?? name);
  if (!step)
    throw named
      ? new SetupError(`The coin that ${named.name} spends is not there.`)
      : unknown(name);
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
  handOver: boolean,
): Promise<void> {
  const [{ kind }] = steps as [Step];
  const [txids, toCold] = [steps.map(({ txid }) => txid), steps.every(goesCold)];
  console.log(await describe(vault, steps));
  await confirm(command.opts<Flags>().yes, kind === "burn" ? "burn" : undefined);
  if (kind !== "funding" && kind !== "burn") {
    const told = await tryTellingTower(command, vault.tree, { txids, handOver, insist: !toCold });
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
  if (kind !== "funding") amendJournal({ sent });
  if (refusals.length > 0)
    throw new SetupError(
      `${refusals[0]}${refusals.length > 1 ? `. Nor were ${refusals.length - 1} more` : ""}.`,
    );
}

export async function broadcast(command: Command, given: string): Promise<void> {
  const flags = command.opts<Flags>();
  const [vault, name] = [await openVault(), tidyName(given)];
  const named = await exactly(vault, name, flags);
  if (flags.offline) {
    if (!named)
      throw new SetupError("With --offline, give a txid or a whole name, such as vault-1/cold.");
    console.error(`${await describe(vault, [named])}\nNothing was sent, and no tower was told.`);
    return console.log(named.raw?.toString("hex"));
  }
  await withChain(command, vault.terms.network, async (chain) => {
    const steps = resolve(vault, name, named, await chain.look(vault.tree));
    await send(command, chain, vault, steps, meansAll(name));
  });
}
