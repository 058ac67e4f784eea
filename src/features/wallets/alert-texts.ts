// A token is named by its address. Its symbol is a stranger's text, and has no place in an alarm.
import { SECOND } from "../../lib/clock.ts";
import { counted } from "../../lib/text.ts";
import { inCoins, type WalletEvent } from "./announcements.ts";
import { type Alert, type Details, detailsOf } from "./rules.ts";
import { nameOf, type Wallet } from "./wallet.ts";

type Words = (name: string, details: Details, wallet: Wallet) => [title: string, advice: string];

const MOVE_THE_REST = "If it was not you, move what is left now.";
const FORGEABLE = "Check the token's address: anyone can make a token that logs this.";

/** What a comparison of balances found. */
function fallOf(details: Details, wallet: Wallet): string {
  const { fromBlock, toBlock, valueWei, value, tokenAddress, signedByWallet } = details;
  const span = fromBlock === toBlock ? `block ${toBlock}` : `blocks ${fromBlock} to ${toBlock}`;
  const found = [
    signedByWallet && "it signed a transaction",
    valueWei !== "0" && `its balance fell by ${inCoins(wallet, String(valueWei))}`,
    tokenAddress && `it lost ${value} base units of the token ${tokenAddress}`,
  ];
  return `In ${span}, ${found.filter(Boolean).join(", and ")}. Belfry cannot see which transaction did that.`;
}

/** For a spend in a transaction that the wallet did not sign. */
function takenOf({ valueWei = "0" }: Details, wallet: Wallet): string {
  if (valueWei === "0")
    return `Someone else's transaction took tokens from it. ${FORGEABLE} If they are real, revoke its approvals now.`;
  return `Someone else's transaction made its code pay out ${inCoins(wallet, String(valueWei))}. ${MOVE_THE_REST}`;
}

const spendWords: Words = (name, details, wallet) => {
  const { signedByWallet, guarded, safeChanges, delegated, howSigned, toBlock } = details;
  const stolen = `If it was not you, ${guarded ? "two of its keys" : "its keys"} are stolen. Move what is left now.`;
  if (safeChanges) {
    return [`Control of the Safe ${name} has changed`, `It logged ${safeChanges}. ${stolen}`];
  }
  if (delegated) {
    const advice =
      "Belfry co-signed that. It can change owners and modules and log nothing, so check them.";
    return [`The Safe ${name} has run another contract's code as its own`, advice];
  }
  const title = guarded
    ? `Wallet ${name} is being spent without Belfry`
    : `Cold wallet ${name} is being spent`;
  if (toBlock !== undefined) return [title, `${fallOf(details, wallet)} ${MOVE_THE_REST}`];
  if (signedByWallet === false) return [title, takenOf(details, wallet)];
  return [title, [howSigned, stolen].filter(Boolean).join(" ")];
};

const WORDS: Record<Alert["type"], Words> = {
  cold_spend: spendWords,
  large_transfer: (name, { valueWei, valueSats, value, tokenAddress, threshold }, wallet) => [
    `A large transfer on wallet ${name}`,
    tokenAddress
      ? `It moved ${value} base units of the token ${tokenAddress}, which is more than ${threshold}.`
      : `It moved ${inCoins(wallet, String(valueWei ?? valueSats))}, which is more than ${inCoins(wallet, String(threshold))}.`,
  ],
  failed_tx: (name, { fromAddress, toAddress }) => [
    `A transaction of wallet ${name} failed`,
    `It went from ${fromAddress} to ${toAddress}, and reverted.`,
  ],
  high_velocity: (name, { count, windowMs }) => [
    `Wallet ${name} is sending unusually often`,
    `It has sent ${count} transactions within ${counted(Math.round(Number(windowMs) / SECOND), "second")}.`,
  ],
  unlimited_approval: (
    name,
    { spender, tokenAddress, wholeCollection, wholeAccount, signedByWallet },
  ) => [
    `Wallet ${name} has given an unlimited approval`,
    wholeAccount
      ? `It has let the contract ${spender} act as the account, by EIP-7702. If you did not mean that, move its coins now.`
      : `${spender} may take all of its ${wholeCollection ? "NFTs" : "tokens"} at ${tokenAddress}. If you did not mean that, revoke it now.${signedByWallet ? "" : ` ${FORGEABLE}`}`,
  ],
  address_poisoning: (name, { lookAlike, resembles }) => [
    `Someone is planting a look-alike address in wallet ${name}`,
    `${lookAlike} is not ${resembles}. Never copy an address from the wallet's history.`,
  ],
};

export function wordsOf(wallet: Wallet, alert: Alert): ReturnType<Words> {
  return WORDS[alert.type](nameOf(wallet), detailsOf(alert), wallet);
}

function dataOf({
  id,
  network,
  hash,
  type,
  severity,
  details,
  detected_at,
}: Alert): WalletEvent["data"] {
  const facts = {
    anomalyType: type,
    severity,
    details: detailsOf({ details }),
    detectedAt: detected_at,
  };
  return { walletAlertId: id, network, txHash: hash, ...facts };
}

export function alertEvent(wallet: Wallet, alert: Alert): WalletEvent {
  const { id, network, hash, type, severity } = alert;
  const [title, advice] = wordsOf(wallet, alert);
  const place = detailsOf(alert).toBlock === undefined ? "Transaction" : "Block";
  return {
    type: severity === "high" || severity === "critical" ? "wallet.alert" : "wallet.anomaly",
    network,
    title,
    body: `${advice}\n\n${place} on ${network}: ${hash}`,
    data: { ...dataOf(alert), ...(wallet.guarded === 1 && { guarded: true }) },
    ...(type === "cold_spend" && {
      subjectId: id,
      incident: { key: `${network} ${hash}`, name: nameOf(wallet), rank: wallet.id },
    }),
  };
}

export function withdrawalEvent(wallet: Wallet, alert: Alert): WalletEvent {
  const { network, hash } = alert;
  return {
    type: "wallet.alert_withdrawn",
    network,
    title: `Withdrawn: ${wordsOf(wallet, alert)[0]}`,
    body: `Its transaction was undone. If that comes back, so does the alert.\n\nTransaction on ${network}: ${hash}`,
    data: dataOf(alert),
  };
}

export function acknowledgementEvent(wallet: Wallet, alert: Alert, by: string): WalletEvent {
  return {
    type: "wallet.acknowledged",
    network: alert.network,
    title: `The alert for ${nameOf(wallet)} was acknowledged by ${by}`,
    body: "That stops reminders. It does not protect the coins.",
    data: { ...dataOf(alert), by },
  };
}
