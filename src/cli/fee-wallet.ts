import { retiredSecrets } from "../core/store/key-files.ts";
import { openSnapshot } from "../core/store/open.ts";
import { peekSecret, type Secret } from "../core/store/secret.ts";
import { findSecret } from "../core/store/secret-check.ts";
import { FeeKey, type FeeWalletView, type WithdrawalView } from "../features/fee-wallet/index.ts";
import { isNetworkName } from "../lib/bitcoin/networks.ts";
import { SECOND, sleep, systemClock } from "../lib/clock.ts";
import { SetupError } from "../lib/errors.ts";
import { counted } from "../lib/text.ts";
import type { Data } from "./places.ts";
import type { TowerClient } from "./tower-client.ts";

export interface WalletOptions {
  network?: string;
  amount?: string;
  feeRate?: string;
  replace?: boolean;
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

/** Returns whether the withdrawal was broadcast. */
export async function withdraw(
  tower: TowerClient,
  address: string,
  options: WalletOptions,
): Promise<boolean> {
  const { amount, feeRate, replace } = options;
  const network = await networkOf(tower, options);
  const order = { network, address, amount, replace, ...(feeRate && { feeRate: Number(feeRate) }) };
  const made = await tower.call<WithdrawalView>("POST", "fee-wallet/withdrawals", order);
  console.log(
    `Withdrawing ${sats(made.amount)} to ${address}, for a fee of ${sats(made.fee)}.\nTransaction: ${made.txid}`,
  );
  let pending: WithdrawalView | null | undefined = made;
  for (let polls = 0; polls < 40 && pending && !pending.sentAt && !pending.error; polls++) {
    await sleep(systemClock, SECOND / 2);
    pending = (await walletsOf(tower, network))[0]?.withdrawal;
  }
  const sent = !pending || pending.sentAt !== null;
  console.log(
    sent
      ? "It is sent."
      : `It is not sent yet, and the tower keeps trying. ${pending?.error ?? ""}`,
  );
  return sent;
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
