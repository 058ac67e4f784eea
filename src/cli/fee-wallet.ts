import { retiredSecrets } from "../core/store/key-files.ts";
import { openSnapshot } from "../core/store/open.ts";
import { peekSecret, type Secret } from "../core/store/secret.ts";
import { findSecret } from "../core/store/secret-check.ts";
import {
  FeeKey,
  type FeeWalletView,
  type WithdrawalPreview,
  type WithdrawalView,
} from "../features/fee-wallet/index.ts";
import { isNetworkName } from "../lib/bitcoin/networks.ts";
import { SECOND, sleep, systemClock } from "../lib/clock.ts";
import { SetupError } from "../lib/errors.ts";
import { counted } from "../lib/text.ts";
import { idempotencyKeyIn } from "./idempotency.ts";
import type { Data } from "./places.ts";
import type { TowerClient } from "./tower-client.ts";
import { confirm, isAttended } from "./vault/terminal.ts";

export interface WalletOptions {
  network?: string;
  amount?: string;
  feeRate?: string;
  replace?: boolean;
  dryRun?: boolean;
  yes?: boolean;
  idempotencyKey?: string;
}

const sats = (amount: string): string => counted(BigInt(amount), "sat");

async function walletsOf(tower: TowerClient, network?: string): Promise<FeeWalletView[]> {
  const { wallets } = await tower.call<{ wallets: FeeWalletView[] }>("GET", "fee-wallet");
  const chosen = wallets.filter((wallet) => wallet.network === (network ?? wallet.network));
  if (chosen.length > 0) return chosen;
  throw new SetupError(
    `--network: the tower watches ${wallets.map((one) => one.network).join(", ")}.`,
  );
}

async function networkOf(tower: TowerClient, { network }: WalletOptions): Promise<string> {
  const names = (await walletsOf(tower, network)).map((wallet) => wallet.network);
  if (names.length === 1) return names[0] as string;
  throw new SetupError(`Say which --network: ${names.join(", ")}.`);
}

export async function showWallets(tower: TowerClient, { network }: WalletOptions): Promise<void> {
  for (const wallet of await walletsOf(tower, network)) {
    const { address, balance, coins, reserved, withdrawal } = wallet;
    console.log(
      `${wallet.network}\n  Address  ${address}\n  Balance  ${sats(balance)} in ${counted(coins, "confirmed coin")}`,
    );
    if (wallet.incoming !== "0") console.log(`  Incoming ${sats(wallet.incoming)}, unconfirmed`);
    if (wallet.missingCoins > 0)
      console.log(
        `  Missing  ${sats(wallet.missing)}, in ${counted(wallet.missingCoins, "more coin")}, to cover every budget`,
      );
    if (reserved !== "0") console.log(`  In use   ${sats(reserved)}`);
    if (withdrawal)
      console.log(
        `  Pending  ${sats(withdrawal.amount)} to ${withdrawal.address}${withdrawal.error ? ` (${withdrawal.error})` : ""}`,
      );
    for (const { email, remaining } of wallet.allowances)
      console.log(`  Allowed  ${sats(remaining)} to ${email}`);
  }
}

function describePreview(preview: WithdrawalPreview, wallet: FeeWalletView): string {
  const { amount, address, fee, isMade } = preview;
  const payment = `${sats(amount)} to ${address}, for a fee of ${sats(fee)}`;
  if (isMade) return `This key has withdrawn ${payment} already. Nothing more is paid.`;
  const left = BigInt(wallet.balance) - BigInt(amount) - BigInt(fee);
  return [
    `On ${wallet.network}, this sends ${payment}. It cannot be called back.`,
    ...(wallet.withdrawal ? [`It takes the place of ${wallet.withdrawal.txid}.`] : []),
    `That leaves ${counted(left, "sat")} to pay for rescues.`,
  ].join("\n");
}

/** Waits a while for a source to take a withdrawal, says how it went, and returns whether one did. */
async function reportSending(
  tower: TowerClient,
  network: string,
  made: WithdrawalView,
): Promise<boolean> {
  let pending: WithdrawalView | null | undefined = made;
  for (let polls = 0; polls < 40; polls++) {
    pending = (await walletsOf(tower, network))[0]?.withdrawal;
    if (pending?.txid !== made.txid || pending.sentAt || pending.error) break;
    await sleep(systemClock, SECOND / 2);
  }
  if (pending?.txid === made.txid && pending.sentAt === null) {
    console.log(`It is not sent yet, and the tower keeps trying. ${pending.error ?? ""}`);
    return false;
  }
  const isOvertaken = pending && pending.txid !== made.txid;
  console.log(
    isOvertaken
      ? `It has confirmed or been replaced. The pending withdrawal is now ${pending?.txid}.`
      : "It is sent.",
  );
  return !isOvertaken || made.sentAt !== null;
}

/** Returns whether the withdrawal was broadcast, or with `dryRun` that it could be made. */
export async function withdraw(
  tower: TowerClient,
  address: string,
  options: WalletOptions,
): Promise<boolean> {
  const { amount, feeRate, replace, dryRun } = options;
  const key = idempotencyKeyIn(options.idempotencyKey);
  const network = await networkOf(tower, options);
  const order = { network, address, amount, replace, ...(feeRate && { feeRate: Number(feeRate) }) };
  const post = <Reply>(path: string, body: object): Promise<Reply> =>
    tower.call("POST", `fee-wallet/${path}`, body, { "x-idempotency-key": key });
  let txid: string | undefined;
  if (dryRun || isAttended(options.yes)) {
    const preview = await post<WithdrawalPreview>("withdrawals/preview", order);
    const [wallet] = await walletsOf(tower, network);
    console.log(describePreview(preview, wallet as FeeWalletView));
    if (dryRun) return true;
    await confirm(preview.isMade);
    txid = preview.txid;
  }
  console.error(
    `If no answer comes, it may still be sent: retry only with --idempotency-key ${key}`,
  );
  const made = await post<WithdrawalView>("withdrawals", { ...order, txid });
  console.log(
    `Withdrawing ${sats(made.amount)} to ${address}, for a fee of ${sats(made.fee)}.\nTransaction: ${made.txid}`,
  );
  return reportSending(tower, network, made);
}

export async function allow(
  tower: TowerClient,
  email: string,
  remaining: string,
  options: WalletOptions,
): Promise<void> {
  const network = await networkOf(tower, options);
  await tower.call("PUT", "fee-wallet/allowances", { email, network, remaining });
  console.log(`The rescues of ${email} may spend ${sats(remaining)} on ${network}.`);
}

/** Needs no tower or database, because it is for recovering the coins when those are lost. */
export async function showKey(data: Data, { network = "" }: WalletOptions): Promise<void> {
  if (!isNetworkName(network)) throw new SetupError("Say which --network, such as bitcoin.");
  const { folder, secretKey } = data;
  const secret = peekSecret(folder, secretKey);
  if (!secret)
    throw new SetupError(`There is no secret.key in ${folder}, and no BELFRY_SECRET_KEY.`);
  const secrets = [
    (await storedSecret(data).catch(() => undefined)) ?? secret,
    secret,
    ...retiredSecrets(folder),
  ];
  const descriptors = await Promise.all(
    secrets.map((one) => new FeeKey(one, network).descriptors()),
  );
  console.log([...new Set(descriptors.flat())].join("\n"));
}

/** With the keys that it inherited from those before it, which only the database holds. */
async function storedSecret(data: Data): Promise<Secret | undefined> {
  const snapshot = await openSnapshot(data);
  return findSecret(snapshot.db, data.folder, data.secretKey).finally(() => snapshot.close());
}
