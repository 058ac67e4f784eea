import type { Command } from "commander";
import { EvmClient } from "../../core/chain/evm-client.ts";
import { evmKeyIn } from "../../features/cosigner/client/key-files.ts";
import {
  holdingsOf,
  requireOwners,
  sweepAsset,
} from "../../features/cosigner/client/safe-recovery.ts";
import { safeOf } from "../../features/cosigner/client/safe-review.ts";
import { type ReceivedTokens, receivedTokens } from "../../features/cosigner/client/safe-tokens.ts";
import { type Asset, formatAmount, tokenOf } from "../../features/cosigner/effects.ts";
import type { RecoverySheet } from "../../features/cosigner/recovery-sheet.ts";
import { SetupError } from "../../lib/errors.ts";
import { wellKnownTokens } from "../../lib/evm/well-known.ts";
import { withSources } from "../vault/chain.ts";
import { confirm, warn } from "../vault/terminal.ts";
import { evmAddressIn, fromFile } from "./inputs.ts";
import type { RecoverOptions } from "./recover.ts";

/** For a token that the user did not name. Several times what a Safe's transfer usually takes. */
const MAX_GAS = 600_000n;

/** What may stay in the Safe although every transfer succeeds, and how to move it. */
function caveatsOf({ collections, unsearchedTo }: ReceivedTokens, unread: Asset[]): string[] {
  const unsearched = `The source would not search blocks 0 to ${unsearchedTo} for tokens, so any that arrived only then stay. Look the Safe up in a block explorer and name each with --token, or use another --source.`;
  return [
    ...(unsearchedTo === undefined ? [] : [unsearched]),
    ...unread.map(
      (asset) =>
        `The token ${tokenOf(asset)} does not say how much the Safe holds, so none is moved. If it is a real one, try another --source.`,
    ),
    ...collections.map(
      (collection) =>
        `The Safe was sent NFTs of ${collection}, which this does not move. Any app for Safes can, with the same two keys.`,
    ),
  ];
}

export async function recoverSafe(
  command: Command,
  sheet: RecoverySheet,
  options: RecoverOptions,
): Promise<void> {
  if (options.feeRate || options.gap || !options.send)
    throw new SetupError("--fee-rate, --gap and --no-send are only for Bitcoin.");
  const [safe, to] = [safeOf(sheet), evmAddressIn("--to", options.to)];
  if (to === safe.address) throw new SetupError("Bad --to: it is the Safe itself.");
  const named: string[] = (options.token ?? []).map((token) => evmAddressIn("--token", token));
  const signers = [
    await fromFile(options.userKey, evmKeyIn),
    await fromFile(options.backupKey, evmKeyIn),
  ];
  const payer = await fromFile(options.gasKey ?? options.userKey, evmKeyIn);
  const isAskedFor = (asset: Asset): boolean => {
    const token = tokenOf(asset);
    return token === undefined || named.includes(token);
  };

  async function sweep(evmClient: EvmClient): Promise<void> {
    await requireOwners(evmClient, safe, signers);
    console.error("Looking for the Safe's tokens…");
    const received = await receivedTokens(evmClient, safe.address);
    const tokens = [...named, ...(await wellKnownTokens(safe.chainId)), ...received.tokens];
    const { amounts, unread } = await holdingsOf(evmClient, safe, tokens);
    const needed = unread.find(isAskedFor);
    if (needed)
      throw new SetupError(`The source does not say how much of ${needed.id} the Safe holds.`);
    warn(...caveatsOf(received, unread));
    if (amounts.length === 0) throw new SetupError("Found no ETH and no token in the Safe.");
    for (const amount of amounts) console.error(`Send ${formatAmount(amount)} to ${to}.`);
    await confirm(options.yes);

    const sent = (hash: string): void => console.log(`Transaction: ${hash}`);
    const faults = new Map<string, string | undefined>();
    for (const amount of amounts) {
      const maxGas = isAskedFor(amount.asset) ? undefined : MAX_GAS;
      const transfer = { safe, signers, payer, to, maxGas, sent };
      faults.set(amount.asset.id, await sweepAsset(evmClient, amount, transfer));
    }
    // A token's transfer can succeed and move nothing, so only the balances tell what is left.
    const left = (await holdingsOf(evmClient, safe, tokens)).amounts.map(
      (amount) =>
        `${formatAmount(amount)}: ${faults.get(amount.asset.id) ?? "it arrived meanwhile, or its transfer did not move it all"}.`,
    );
    if (left.length === 0) return;
    throw new SetupError(
      `This is still in the Safe: ${left.join(" ")} Run this again, or use any app for Safes with the same two keys.`,
    );
  }
  const { network } = sheet;
  const noSource = `There is no source for ${network}. Give --source ${network}=evm:<url>.`;
  await withSources(command, network, noSource, (maker, runtime) =>
    sweep(new EvmClient(network, maker.makeEvm(network, runtime))),
  );
}
