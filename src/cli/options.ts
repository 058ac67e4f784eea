import { readFileSync } from "node:fs";
import type { Command } from "commander";
import type { Config } from "../app.ts";
import { parseHttpUrl } from "../core/chain/sources/kind.ts";
import type { SourceSpec } from "../core/chain/sources/spec.ts";
import { parseTarget } from "../core/delivery/channels/index.ts";
import { parseMailAddress, parseSmtpUrl } from "../core/delivery/channels/mail.ts";
import { parseWebhookSecret } from "../core/delivery/channels/signatures.ts";
import { DEFAULT_EXPO_URL } from "../core/delivery/defaults.ts";
import { BILLING_CHAIN, type BillingTerms } from "../features/billing/index.ts";
import type { CosignerOptions } from "../features/cosigner/index.ts";
import { toUnits } from "../lib/amounts.ts";
import { DAY, type Millis } from "../lib/clock.ts";
import { reasonOf, SetupError } from "../lib/errors.ts";
import { addressProblem, type Hex } from "../lib/evm/addresses.ts";
import { decodeText } from "../lib/text.ts";
import { readBitgo } from "./bitgo-options.ts";
import { DEFAULT_RATE_LIMIT } from "./flags.ts";
import { readData, readPort } from "./places.ts";
import { Settings } from "./settings.ts";
import { readSources } from "./source-options.ts";
import { readTls } from "./tls-options.ts";
import { parseNonEmpty, parseProxy, parseToken, parseTrustProxy, wholeNumber } from "./values.ts";

async function readList(path: string): Promise<Set<string> | Error> {
  const { readScreeningList } = await import("../features/cosigner/payees.ts");
  try {
    return await readScreeningList(decodeText(readFileSync(path)));
  } catch (error) {
    return new Error(`Cannot read the screening list ${path} (${reasonOf(error)}).`);
  }
}

/** Undefined while the co-signer is off. */
async function readCosigner(settings: Settings): Promise<CosignerOptions | undefined> {
  const mainnet = settings.isOn("cosigner-mainnet");
  const path = settings.value("screening-list", parseNonEmpty);
  const screeningUrl = settings.value("screening-url", parseHttpUrl);
  if (settings.isOn("cosigner")) {
    if (!path) return { mainnet, screeningUrl };
    const readScreeningList = () => readList(path);
    return { mainnet, screeningUrl, screeningList: await readScreeningList(), readScreeningList };
  }
  const unusedFlag = mainnet
    ? "cosigner-mainnet"
    : path
      ? "screening-list"
      : screeningUrl && "screening-url";
  if (unusedFlag) throw new SetupError(`--${unusedFlag} does nothing without --cosigner.`);
  return undefined;
}

function parseAddress(text: string): Hex {
  const fault = /^0x0{40}$/.test(text) ? "must not be the zero address" : addressProblem(text);
  if (fault) throw new SetupError(`it ${fault}`);
  return text.toLowerCase() as Hex;
}

function parseCents(text: string): number {
  const cents = /^(?=\.?\d)\d{0,9}(\.\d{1,2})?$/.test(text) ? Number(toUnits(text, 2)) : 0;
  if (cents > 0) return cents;
  throw new SetupError("it must be in dollars, above zero, such as 49 or 2999.50");
}

function parsePrices(text: string): BillingTerms["prices"] {
  const [developer, team, ...more] = text.split(",").map((price) => parseCents(price.trim()));
  if (developer && team && more.length === 0) return { developer, team };
  throw new SetupError("it must be two prices, such as 49,199");
}

function parseDepth(text: string): number {
  const blocks = wholeNumber(5000)(text);
  if (blocks > 0) return blocks;
  throw new SetupError("it must be at least 1");
}

function parseDays(text: string): Millis {
  if (/^\d{0,3}(\.\d+)?$/.test(text) && Number(text) > 0) return Math.ceil(Number(text) * DAY);
  throw new SetupError("it must be a number of days, above zero, such as 30");
}

/** Undefined while billing is off. */
function readBilling(settings: Settings, sources: SourceSpec[]): BillingTerms | undefined {
  const recipient = settings.value("billing-address", parseAddress);
  const terms = {
    prices: settings.value("billing-prices", parsePrices) ?? { developer: 4900, team: 19_900 },
    ethPrice: settings.value("billing-eth-price", parseCents),
    usdc: settings.value("billing-usdc", parseAddress),
    confirmations: settings.value("billing-confirmations", parseDepth) ?? 10,
  };
  if (!recipient) return undefined;
  if (sources.some(({ network }) => network === BILLING_CHAIN)) return { recipient, ...terms };
  throw new SetupError(
    `--billing-address needs a chain to be paid on: add --source ${BILLING_CHAIN}=evm:<url>.`,
  );
}

export async function readConfig(command: Command, env: NodeJS.ProcessEnv): Promise<Config> {
  const settings = new Settings(command, env);
  const services = {
    smtpUrl: settings.value("smtp-url", parseSmtpUrl),
    smtpFrom: settings.value("smtp-from", parseMailAddress),
    ntfyUrl: settings.value("ntfy-url", parseHttpUrl),
    telegramUrl: settings.value("telegram-url", parseHttpUrl),
  };
  const sources = requireAny(readSources(settings));
  checkLightChains(settings, sources);
  const port = readPort(command, env);
  return {
    port,
    tls: readTls(settings, port),
    host: settings.value("host", parseNonEmpty),
    publicUrl: settings.value("public-url", parseHttpUrl),
    ...readData(command, env),
    ...services,
    backupFolder: settings.value("backup-folder", parseNonEmpty),
    notify: settings.list("notify", (url) => parseTarget(url, services)),
    notifySecret: settings.value("notify-secret", parseWebhookSecret),
    openSignup: settings.isOn("open-signup"),
    allowPrivateTargets: settings.isOn("allow-private-targets"),
    sources,
    billing: readBilling(settings, sources),
    cosigner: await readCosigner(settings),
    bitgo: readBitgo(settings),
    proxy: settings.value("proxy", parseProxy),
    withCommitments: settings.isOn("with-commitments"),
    expoUrl: settings.value("expo-url", parseHttpUrl) ?? new URL(DEFAULT_EXPO_URL),
    expoAccessToken: settings.value("expo-access-token", parseToken),
    heartbeatUrl: settings.value("heartbeat-url", parseHttpUrl),
    drillEvery: settings.value("drill-every", parseDays),
    metricsToken: settings.value("metrics-token", parseToken),
    trustProxy: settings.value("trust-proxy", parseTrustProxy) ?? 0,
    rateLimit: settings.value("rate-limit", wholeNumber(1e9)) ?? DEFAULT_RATE_LIMIT,
  };
}

/** A chain in light mode has no blocks, which the co-signer and billing cannot do without. */
function checkLightChains(settings: Settings, sources: SourceSpec[]): void {
  for (const { network, evm } of sources) {
    if (!evm?.sampleEvery) continue;
    if (
      sources.some(
        (other) => other.network === network && other.evm?.sampleEvery !== evm.sampleEvery,
      )
    )
      throw new SetupError(
        `Give every source of ${network} the same mode and every, as they are for the whole chain.`,
      );
    const isBilled = network === BILLING_CHAIN && settings.value("billing-address", parseAddress);
    const flag = settings.isOn("cosigner") ? "cosigner" : isBilled && "billing-address";
    if (flag)
      throw new SetupError(
        `--${flag} has to read the blocks of ${network}. Drop mode=light from its source.`,
      );
  }
}

function requireAny(sources: SourceSpec[]): SourceSpec[] {
  if (sources.length > 0) return sources;
  throw new SetupError("Every network is off. Drop a --disable flag, or add a --source.");
}
