import { isAmbiguous } from "../../lib/bitcoin/exports/keys.ts";
import { SetupError } from "../../lib/errors.ts";
import {
  BURN_WARNING,
  beginVault,
  type Created,
  cautionsOf,
  createVault,
  detailsLacking,
  FILES,
  finishVault,
  type VaultOptions,
} from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { describeTerms, sats } from "./describe.ts";
import { amountIn, fileOrValue, folder, numberIn, readFile, textOf } from "./inputs.ts";
import { progressBar, table, warn, withPrompts } from "./terminal.ts";

export const DICE_QUESTION = "Roll dice, and type what they show:";

type Values =
  | "coldThreshold"
  | "coldIndex"
  | "amount"
  | "shards"
  | "delay"
  | "step"
  | "feeRate"
  | "funding"
  | "fundingOutput"
  | "fundingWallet"
  | "change"
  | "cosigner";

/** `network` and `anchor` are checked by the library. */
export interface InitFlags
  extends Partial<Record<Values, string>>,
    Partial<Record<"ctv" | "burns" | "dice" | "allowMainnet", true>>,
    Pick<VaultOptions, "network" | "anchor"> {
  hot: string;
  cold: string[];
  coin?: string[];
  parent?: string[];
}

function fundingOf({ funding, fundingOutput, coin, change }: InitFlags): VaultOptions["funding"] {
  if (funding !== undefined && !coin && change === undefined) {
    return { psbt: fileOrValue(funding), output: numberIn("--funding-output", fundingOutput) };
  }
  if (!coin || funding !== undefined || fundingOutput !== undefined) {
    throw new SetupError("Give either --funding with a PSBT, or --coin and perhaps --change.");
  }
  const coins = coin.map((given) => {
    const [, txid, vout, amount = "", address = ""] =
      /^([0-9a-f]{64}):(\d{1,6}):([^:]+):(\w+)$/i.exec(given.trim()) ?? [];
    if (!txid) throw new SetupError("Bad --coin: write it as <txid>:<vout>:<sats>:<address>.");
    return {
      txid: txid.toLowerCase(),
      vout: Number(vout),
      sats: amountIn("--coin", amount),
      address,
    };
  });
  return { coins, change: change?.trim() };
}

function optionsOf(flags: InitFlags): VaultOptions {
  const { network, anchor, burns, allowMainnet, fundingWallet } = flags;
  if (flags.ctv && (flags.cosigner !== undefined || flags.dice)) {
    throw new SetupError("--ctv uses no ephemeral key, so it takes neither --cosigner nor --dice.");
  }
  return {
    ...{ network, anchor, burns, allowMainnet },
    hot: textOf(flags.hot),
    cold: flags.cold.map(textOf),
    coldThreshold: numberIn("--cold-threshold", flags.coldThreshold),
    coldIndex: numberIn("--cold-index", flags.coldIndex),
    amount: flags.amount === undefined ? undefined : amountIn("--amount", flags.amount),
    shards: numberIn("--shards", flags.shards),
    delay: numberIn("--delay", flags.delay),
    step: numberIn("--step", flags.step),
    feeRate: numberIn("--fee-rate", flags.feeRate, { whole: false }),
    covenant: flags.ctv ? "ctv" : "keys",
    funding: {
      ...fundingOf(flags),
      wallet: fundingWallet === undefined ? undefined : textOf(fundingWallet),
      parents: flags.parent?.map(fileOrValue),
    },
    progress: progressBar(),
  };
}

const DETAILS = {
  wallet: { what: "its keys' origins or xpubs", flag: "--funding-wallet" },
  parents: { what: "its coins' parent transactions", flag: "--parent" },
};

function warnOfLackingDetails(psbt: string): void {
  const lacking = detailsLacking(psbt).map((name) => DETAILS[name]);
  if (lacking.length === 0) return;
  warn(
    `${FILES.funding} lacks ${lacking.map(({ what }) => what).join(", and ")}, so a hardware wallet may refuse it. If yours does, make the vault again in a new folder, with ${lacking.map(({ flag }) => flag).join(" and ")}.`,
  );
}

async function saveAndExplain(created: Created): Promise<void> {
  const { vault, burns } = created;
  const { funding } = vault.tree;
  folder.save(created);
  console.log(`${await describeTerms(vault)}

${counted(vault.drafts.length, "transaction")} are in ${FILES.store}, and every one was verified.
The funding is in ${FILES.funding}. It pays a fee of ${sats(funding.fee)}, and its txid must stay
${funding.txid}.

${table([
  ["1.", "Check the cold address on the cold wallet itself."],
  ["2.", `Copy ${FILES.store} to two safe places. Without it, the coins are gone.`],
  ["3.", `Sign ${FILES.funding} as it is. Never bump its fee, and never pay its address again.`],
  ["4.", "belfry vault broadcast funding --signed <file>"],
  ["5.", "belfry vault watch --tower <url>"],
])}`);
  warnOfLackingDetails(vault.funding.psbt);
  warn(
    ...cautionsOf(vault),
    ...(burns.length > 0 ? [`${FILES.burns} was written. ${BURN_WARNING}`] : []),
  );
}

function warnOfAmbiguity({ hot, cold }: VaultOptions): void {
  const given = [["--hot", hot], ...[cold].flat().map((one) => ["--cold", one])] as [
    string,
    string,
  ][];
  for (const [flag] of given.filter(([, text]) => isAmbiguous(text))) {
    warn(
      `The keys of ${flag} name no chain, and wallets differ on what that means. Unless your wallet shows the address that this vault pays, do not fund it: make it again with each key's whole path, such as /0/*.`,
    );
  }
}

export async function init(flags: InitFlags): Promise<void> {
  folder.checkEmpty();
  const options = optionsOf(flags);
  if (flags.dice) options.dice = await withPrompts((ask) => ask(DICE_QUESTION));
  if (flags.cosigner === undefined) {
    const created = await createVault(options);
    warnOfAmbiguity(options);
    folder.claim();
    return saveAndExplain(created);
  }
  const { request, pending } = await beginVault(options, textOf(flags.cosigner));
  warnOfAmbiguity(options);
  folder.claim();
  folder.write(FILES.pending, pending);
  folder.write(FILES.request, request);
  console.log(`This machine has signed, and wiped its key. Take ${FILES.request} to the cosigner, and then run:
  belfry vault finish ${FILES.reply}`);
}

export async function finish(reply: string): Promise<void> {
  if (!folder.has(FILES.pending))
    throw new SetupError("No vault in this folder awaits a cosigner.");
  await saveAndExplain(
    await finishVault(folder.read(FILES.pending), readFile(reply), progressBar()),
  );
}
