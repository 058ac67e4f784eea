import type { Command } from "commander";
import { addressOf } from "../../lib/bitcoin/addresses.ts";
import { RELAY_RATE } from "../../lib/bitcoin/fees.ts";
import { SetupError } from "../../lib/errors.ts";
import {
  blocksLeft,
  type Coin,
  finaliseSpend,
  spendPsbt,
  unspentIn,
  type Vault,
} from "../../lib/planner/index.ts";
import { sweepAddressIn } from "../payees.ts";
import { type ChainView, NO_COINS, withChain } from "./chain.ts";
import { blocks, sats } from "./describe.ts";
import {
  cleanName,
  fileOrValue,
  matchingName,
  numberIn,
  openVault,
  output,
  unknownName,
} from "./inputs.ts";
import { confirm, warn } from "./terminal.ts";
import { tryTellingTower, updateJournal } from "./tower.ts";

interface Flags extends Partial<Record<"to" | "feeRate" | "output", string>> {
  signed?: string[];
  broadcast?: true;
  offline?: true;
  yes?: true;
}

const OFFLINE_WARNING =
  "No tower was told. If one guards this vault, run `belfry vault announce` with the txid before this is sent.";

const hasShard = (coins: Coin[]): boolean => coins.some(({ kind }) => kind === "shard");

/** The coins that a name stands for, if they can be spent now. */
function resolve(name: string, { source, position }: ChainView): Coin[] {
  if (!position) throw new SetupError(`${source} ${NO_COINS}.`);
  const held = unspentIn(position).map(({ coin, depth }) => ({
    ...coin,
    left: blocksLeft(coin.delay, depth),
  }));
  const coins = [...matchingName(held, name), ...held.filter(({ outpoint }) => outpoint === name)];
  if (coins.length === 0 && name !== "cold") throw unknownName(name);
  const locked = coins.find(({ left }) => left > 0);
  if (locked)
    throw new SetupError(`${locked.name} is not ripe for another ${blocks(locked.left)}.`);
  const found = name === "cold" ? held.filter(({ kind }) => kind === "cold") : coins;
  if (found.length > 0) return found;
  throw new SetupError("No coin of this vault is in cold storage.");
}

async function draft(command: Command, vault: Vault, names: string[]): Promise<void> {
  const { offline, ...flags } = command.opts<Flags>();
  const { tree, terms } = vault;
  if (names.length === 0 || flags.to === undefined || flags.broadcast) {
    throw new SetupError(
      "Give a shard or `cold` with --to <address>, or a signed PSBT with --signed.",
    );
  }
  const to = sweepAddressIn(flags.to);
  let feeRate = numberIn("--fee-rate", flags.feeRate, { whole: false });
  const coins = offline
    ? names.map((name) => tree.coin(name))
    : await withChain(command, terms.network, async (chain) => {
        const view = await chain.locateCoins(tree);
        feeRate ??= Math.max((await chain.estimate()) ?? terms.feeRate, RELAY_RATE);
        return names.flatMap((name) => resolve(name, view));
      });
  if (!coins.every((coin) => coin !== undefined)) {
    throw new SetupError(
      "With --offline, give a coin's whole name, such as split-1/shard-1 or vault-1/cold.",
    );
  }
  const unsigned = await spendPsbt(vault, {
    coins: coins.map(({ outpoint }) => outpoint),
    to,
    feeRate,
  });
  const signer = hasShard(coins) ? "hot" : "cold";
  console.error(`This sends ${sats(unsigned.sats)} to ${to}, for a fee of ${sats(unsigned.fee)}, as ${unsigned.txid}.
Sign it with the ${signer} wallet, and then run: belfry vault spend --signed <file> --broadcast`);
  output(flags.output, unsigned.psbt);
  if (!hasShard(coins)) return;
  // A wallet may well broadcast what it has signed, so the tower is told now.
  updateJournal({ sent: [unsigned.txid] });
  if (offline) warn(OFFLINE_WARNING);
  else await tryTellingTower(command, tree, { txids: [unsigned.txid], required: false });
}

async function finalise(command: Command, vault: Vault, signed: string[]): Promise<void> {
  const flags = command.opts<Flags>();
  const { network } = vault.terms;
  const { txid, raw, coins, outputs, fee } = finaliseSpend(vault, signed.map(fileOrValue));
  const payments = await Promise.all(
    outputs.map(
      async (paid) =>
        `${sats(paid.sats)} to ${(await addressOf(paid.script, network)) ?? "a script without an address"}`,
    ),
  );
  console.error(
    `${txid} is fully signed. It sends ${payments.join(" and ")}, for a fee of ${sats(fee)}.`,
  );
  if (!flags.broadcast || flags.output !== undefined) output(flags.output, raw.toString("hex"));
  if (flags.broadcast) await confirm(flags.yes);
  if (hasShard(coins))
    await (flags.offline
      ? warn(OFFLINE_WARNING)
      : tryTellingTower(command, vault.tree, { txids: [txid], required: !!flags.broadcast }));
  const refusal =
    flags.broadcast && (await withChain(command, network, (chain) => chain.send({ txid, raw })));
  if (refusal) throw new SetupError(`It was not taken. ${refusal}.`);
  if (hasShard(coins)) updateJournal({ sent: [txid] });
  if (flags.broadcast) console.log(`Sent: ${txid}`);
}

export async function spend(command: Command, names: string[]): Promise<void> {
  const { signed, to, feeRate, offline, broadcast } = command.opts<Flags>();
  if (offline && broadcast) throw new SetupError("Give --offline or --broadcast, and not both.");
  if (!signed) return draft(command, await openVault(), names.map(cleanName));
  if (names.length > 0 || (to ?? feeRate) !== undefined) {
    throw new SetupError(
      "A signed PSBT has its coins, address and fee already. Give --signed without them.",
    );
  }
  return finalise(command, await openVault(), signed);
}
