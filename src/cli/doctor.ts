import { randomBytes } from "node:crypto";
import type { Config } from "../app.ts";
import { bitcoinProtocol } from "../core/chain/follow/bitcoin-protocol.ts";
import { EvmProtocol } from "../core/chain/follow/evm-protocol.ts";
import { checkSources } from "../core/chain/sources/checkup.ts";
import { SourceMaker } from "../core/chain/sources/index.ts";
import { noteOf } from "../core/delivery/channels/channel.ts";
import { Channels } from "../core/delivery/channels/index.ts";
import { checkExpo } from "../core/delivery/push/expo-checkup.ts";
import { simulated } from "../core/delivery/simulation.ts";
import { withoutSecrets } from "../core/log.ts";
import { Routes } from "../core/net/outbound.ts";
import { peekSecret, Secret } from "../core/store/secret.ts";
import { checkAppUrl } from "../features/certificates/index.ts";
import { NETWORKS } from "../lib/bitcoin/networks.ts";
import { systemClock } from "../lib/clock.ts";
import type { Checkup, Finding } from "../lib/finding.ts";
import { openLog } from "./serve.ts";

/** Tries everything outside that the tower depends on. Returns whether there was no problem. */
export async function doctor(config: Config, sendTest: boolean): Promise<boolean> {
  const done = new AbortController();
  const { signal } = done;
  const runtime = { clock: systemClock, log: await openLog("silent"), signal };
  const routes = new Routes(config);
  const sources = new SourceMaker(config.sources, routes);
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken, outbound: routes.usual };
  const now = systemClock.now();
  const checkups: Checkup[][] = await Promise.all([
    ...sources.networks.map((name) => {
      const network = NETWORKS[name];
      return checkSources(network, bitcoinProtocol(network), sources.make(name, runtime), now);
    }),
    ...sources.evmChains.map((name) =>
      checkSources({ name }, new EvmProtocol(name), sources.makeEvm(name, runtime), now),
    ),
    checkExpo({ ...expo, signal }).then((finding) => [
      { subject: `Expo: ${config.expoUrl.host}`, findings: [finding] },
    ]),
    checkChannels(config, { routes, signal }, sendTest),
    checkScreeningList(config),
    checkAppUrl(config, { routes, signal }),
  ]);
  done.abort();
  await routes.close();

  for (const { subject, findings } of checkups.flat()) {
    console.log(subject);
    for (const { level, text } of findings)
      console.log(`  ${level.padEnd(8)} ${withoutSecrets(text)}`);
  }
  const levels = checkups.flat().flatMap(({ findings }) => findings.map(({ level }) => level));
  const count = (level: string): number => levels.filter((other) => other === level).length;
  console.log(`\n${count("problem")} problem(s), ${count("warning")} warning(s).`);
  return count("problem") === 0;
}

function checkScreeningList({ cosigner }: Config): Checkup[] {
  const list = cosigner?.screeningList;
  if (!list) return [];
  const finding: Finding =
    list instanceof Error
      ? { level: "problem", text: list.message }
      : { level: "ok", text: `It holds ${list.size} address(es).` };
  return [{ subject: "Screening list", findings: [finding] }];
}

async function checkChannels(
  config: Config,
  way: { routes: Routes; signal: AbortSignal },
  sendTest: boolean,
): Promise<Checkup[]> {
  const { notify = [], notifySecret } = config;
  if (notify.length === 0) {
    const text = "There is no --notify to test. The dashboard tests the channels of accounts.";
    return sendTest ? [{ subject: "Channels", findings: [{ level: "problem", text }] }] : [];
  }
  // Before its first start a tower has no key, and so nobody can be expecting its signature.
  const secret = peekSecret(config.folder, config.secretKey) ?? new Secret(randomBytes(32));
  const channels = new Channels({ ...config, ...way, secret, clock: systemClock });
  async function test(url: string): Promise<Finding> {
    if (!sendTest) return { level: "ok", text: "Its URL is well formed. --send-test tries it." };
    const note = noteOf(simulated("webhook.test", systemClock.now()), true);
    const result = await channels.send(url, note, {
      trusted: true,
      secrets: notifySecret ? [notifySecret] : [],
    });
    if (result.kind === "delivered") return { level: "ok", text: "It took a test message." };
    return { level: "problem", text: `It did not take a test message: ${result.reason}.` };
  }
  return Promise.all(
    notify.map(async ({ url, label }) => ({
      subject: `Channel: ${label}`,
      findings: [await test(url)],
    })),
  );
}
