import type { Config } from "../app.ts";
import { systemClock } from "../base/clock.ts";
import type { Checkup } from "../base/finding.ts";
import { withoutSecrets } from "../base/log.ts";
import { NETWORKS } from "../bitcoin/networks.ts";
import { checkSources } from "../chain/checkup.ts";
import { SourceMaker } from "../chain/sources/index.ts";
import { Routes } from "../net/outbound.ts";
import { checkExpo } from "../notify/channels/expo-checkup.ts";
import { openLog } from "./serve.ts";

/** Tries everything outside that the tower depends on. Returns whether there was no problem. */
export async function doctor(config: Config): Promise<boolean> {
  const done = new AbortController();
  const { signal } = done;
  const runtime = { clock: systemClock, log: await openLog("silent"), signal };
  const routes = new Routes(config);
  const sources = new SourceMaker(config.sources, routes);
  const expo = { url: config.expoUrl, accessToken: config.expoAccessToken, outbound: routes.usual };
  const checkups: Checkup[][] = await Promise.all([
    ...sources.networks.map((name) =>
      checkSources(NETWORKS[name], sources.make(name, runtime), systemClock.now()),
    ),
    checkExpo({ ...expo, signal }).then((finding) => [
      { subject: `Expo: ${config.expoUrl.host}`, findings: [finding] },
    ]),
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
