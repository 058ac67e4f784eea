// What the commands share that hand a signature to the tower.
import type { Command } from "commander";
import type { SpendView } from "../../features/cosigner/index.ts";
import { SECOND, sleep, systemClock } from "../../lib/clock.ts";
import { SetupError } from "../../lib/errors.ts";
import { counted, oneLine } from "../../lib/text.ts";
import { TowerClient } from "../tower-client.ts";
import { warn } from "../vault/terminal.ts";

/** Long, because the tower answers a signed payment only after asking its rules' webhooks. */
const REQUEST_TIMEOUT = 60 * SECOND;
const MAX_POLLS = 20;

function whyWaiting({ waiting, reasons, error }: SpendView): string[] {
  const { needed = 0, approvedBy = [], readyAt = null, warning } = waiting ?? {};
  return [
    needed > 0 && `It has ${approvedBy.length} of ${counted(needed, "approval")}.`,
    warning,
    readyAt !== null && `It goes no sooner than ${new Date(readyAt).toISOString()}.`,
    ...reasons.map(({ rule, why }) => `${rule} ${why}`),
    error,
  ].filter((line) => typeof line === "string");
}

export async function report(tower: TowerClient, first: SpendView): Promise<void> {
  let spend = first;
  for (let polls = 0; polls < MAX_POLLS && spend.state === "signed" && !spend.error; polls++) {
    await sleep(systemClock, SECOND / 4);
    spend = await tower.call<SpendView>("GET", `spends/${spend.id}`);
  }
  const { id, state, txHash, approvalId, error } = spend;
  if (spend.signedAt === null && state !== "waiting")
    throw new SetupError(`Spend ${id} is ${state}. ${error}`);
  if (state === "waiting")
    console.log(
      [`Spend ${id} is waiting, as request ${approvalId}.`, ...whyWaiting(spend)].join("\n  "),
    );
  else if (state === "signed")
    console.log(
      `Spend ${id} is co-signed but not sent yet, and the tower keeps trying. ${error ?? ""}`.trim(),
    );
  else console.log(`Spend ${id} is ${state}.\nTransaction: ${txHash}`);
}

export const towerOf = (command: Command): TowerClient =>
  new TowerClient(command, process.env, { patience: REQUEST_TIMEOUT });

/**
 * Without an API key, a command on the tower's host acts as its owner. Whoever hands in a signature
 * is recorded as a requester and may not approve, so that must not happen by accident.
 */
export async function requireOwnSpend(
  tower: TowerClient,
  { id, requester }: SpendView,
  isMeant: boolean | undefined,
): Promise<void> {
  if (!tower.actsAsOwner) return;
  const { email } = await tower.call<{ email: string }>("GET", "me");
  // A requester is an email address, followed by the key or device that was used.
  if (requester.split(" ")[0] === email) return;
  const whose = `Spend ${id} was built by ${oneLine(requester)}`;
  if (!isMeant) {
    throw new SetupError(
      `${whose}. Without an API key, this command would hand it in as the tower's owner, ${email}. Set BELFRY_API_KEY to your own key, or give --as-owner if you are the owner.`,
    );
  }
  warn(`${whose}, and is handed in as the tower's owner, ${email}, who then cannot approve it.`);
}
