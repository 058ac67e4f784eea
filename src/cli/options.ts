import type { Command } from "commander";
import type { Config } from "../app.ts";
import { parseHttpUrl } from "../core/chain/sources/kind.ts";
import type { SourceSpec } from "../core/chain/sources/spec.ts";
import { parseTarget } from "../core/delivery/channels/index.ts";
import { parseMailAddress, parseSmtpUrl } from "../core/delivery/channels/mail.ts";
import { parseWebhookSecret } from "../core/delivery/channels/signatures.ts";
import { DEFAULT_EXPO_URL } from "../core/delivery/defaults.ts";
import { SetupError } from "../lib/errors.ts";
import { readBilling } from "./billing-options.ts";
import { readCosigner } from "./cosigner-options.ts";
import { DEFAULT_RATE_LIMIT } from "./flags.ts";
import { readData, readPort } from "./places.ts";
import { Settings } from "./settings.ts";
import { readSources } from "./source-options.ts";
import { parseNonEmpty, parseProxy, parseToken, parseTrustProxy, wholeNumber } from "./values.ts";

export async function readConfig(command: Command, env: NodeJS.ProcessEnv): Promise<Config> {
  const settings = new Settings(command, env);
  const services = {
    smtpUrl: settings.value("smtp-url", parseSmtpUrl),
    smtpFrom: settings.value("smtp-from", parseMailAddress),
    ntfyUrl: settings.value("ntfy-url", parseHttpUrl),
    telegramUrl: settings.value("telegram-url", parseHttpUrl),
  };
  const sources = requireAny(readSources(settings));
  return {
    port: readPort(command, env),
    host: settings.value("host", parseNonEmpty),
    publicUrl: settings.value("public-url", parseHttpUrl),
    ...readData(command, env),
    ...services,
    notify: settings.list("notify", (url) => parseTarget(url, services)),
    notifySecret: settings.value("notify-secret", parseWebhookSecret),
    openSignup: settings.isOn("open-signup"),
    allowPrivateTargets: settings.isOn("allow-private-targets"),
    sources,
    billing: readBilling(settings, sources),
    cosigner: await readCosigner(settings),
    proxy: settings.value("proxy", parseProxy),
    withCommitments: settings.isOn("with-commitments"),
    expoUrl: settings.value("expo-url", parseHttpUrl) ?? new URL(DEFAULT_EXPO_URL),
    expoAccessToken: settings.value("expo-access-token", parseToken),
    heartbeatUrl: settings.value("heartbeat-url", parseHttpUrl),
    metricsToken: settings.value("metrics-token", parseToken),
    trustProxy: settings.value("trust-proxy", parseTrustProxy) ?? 0,
    rateLimit: settings.value("rate-limit", wholeNumber(1e9)) ?? DEFAULT_RATE_LIMIT,
  };
}

function requireAny(sources: SourceSpec[]): SourceSpec[] {
  if (sources.length > 0) return sources;
  throw new SetupError("Every network is off. Drop a --disable flag, or add a --source.");
}
