import { describeGaps } from "../core/chain/follow/status.ts";
import { baseOf, basicAuth, credentialsOf } from "../core/net/address.ts";
import { jsonOf, Outbound } from "../core/net/outbound.ts";
import type { Health } from "../features/health/index.ts";
import { MINUTE, type Millis, SECOND } from "../lib/clock.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { showProtection } from "./checks.ts";
import type { TowerClient } from "./tower-client.ts";

/** Prints a running tower's health, and its checks if it lets us in. Returns whether it is healthy. */
export async function status(url: URL, signIn: () => Promise<TowerClient>): Promise<boolean> {
  const health = await fetchHealth(url);
  const ago = (at: Millis | null): string =>
    at === null ? "never" : `${duration(health.timestamp - at)} ago`;
  const healthy = health.status === "ok";
  const every = health.networks.some(({ idle }) => idle) ? "every network in use" : "every network";
  console.log(
    `Belfry at ${url.host} is ${healthy ? `ok: ${every} is being watched.` : "DEGRADED."}`,
  );
  for (const problem of health.problems) console.log(`  ! ${problem}`);
  for (const chain of health.networks) {
    if (chain.idle) {
      console.log(`\n${chain.network}: idle. It is followed once something is watched on it.`);
      continue;
    }
    console.log(
      `\n${chain.network}: ${chain.status}. Scanned to block ${chain.scannedHeight ?? "(none)"} of ${chain.tip ?? "(unknown)"}; last good look ${ago(chain.lastGoodLookAt)}.`,
    );
    if (chain.gaps.length > 0) console.log(`  gaps: ${describeGaps(chain.gaps)}`);
    for (const { name, state, height, error } of chain.sources) {
      console.log(
        `  ${name}: ${state}${error ? ` (${error})` : height === null ? "" : `, at block ${height}`}`,
      );
    }
  }
  if (health.events.length > 0) console.log("");
  for (const { title, at } of health.events) console.log(`${ago(at)}: ${title}.`);
  try {
    await showProtection(await signIn());
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    console.log(
      `\nWhether your coins are protected is not known. ${error.message.replace("--tower needs", "That takes")}`,
    );
  }
  return healthy;
}

async function fetchHealth(url: URL): Promise<Health> {
  const outbound = new Outbound({});
  try {
    const reply = await outbound.call({
      url: `${baseOf(url)}/api/health`,
      headers: basicAuth(credentialsOf(url)),
      maxBytes: 1_000_000,
      signal: new AbortController().signal,
    });
    const health = jsonOf(reply) as Partial<Health> | null | undefined;
    if (!Array.isArray(health?.problems))
      throw new Error(`it answered HTTP ${reply.status}, and not as Belfry does`);
    return health as Health;
  } catch (error) {
    throw new SetupError(
      `Cannot ask the tower at ${url.host} (${reasonOf(error)}). Is it running?`,
    );
  } finally {
    await outbound.close();
  }
}

function duration(time: Millis): string {
  if (time < 2 * MINUTE) return `${Math.max(Math.round(time / SECOND), 0)} s`;
  const minutes = Math.round(time / MINUTE);
  return minutes < 120 ? `${minutes} min` : `${Math.round(minutes / 60)} h`;
}
