import { resolve } from "node:path";
import { type Command, Option } from "commander";
import type { Config } from "../app.ts";
import { SetupError } from "../base/errors.ts";
import {
  DEFAULT_SOURCES,
  parseHttpUrl,
  parseSourceSpec,
  type SourceSpec,
} from "../chain/sources/spec.ts";
import { parseTarget } from "../notify/channels/index.ts";
import { parseMailAddress, parseSmtpUrl } from "../notify/channels/mail.ts";
import { DEFAULT_NTFY_URL } from "../notify/channels/ntfy.ts";
import { parseWebhookSecret } from "../notify/channels/signatures.ts";
import { DEFAULT_TELEGRAM_URL } from "../notify/channels/telegram.ts";
import { DEFAULT_EXPO_URL } from "../notify/push/expo.ts";
import type { Location } from "../store/open.ts";
import { parseSecretKey } from "../store/secret.ts";
import { findAddress, localUrl } from "./address-file.ts";
import { readBilling } from "./billing-options.ts";
import { readCosigner } from "./cosigner-options.ts";
import { Settings, twinOf } from "./settings.ts";
import {
  parseDatabase,
  parseNonEmpty,
  parseProxy,
  parseToken,
  parseTrustProxy,
  wholeNumber,
} from "./values.ts";

/** Ten a second. A phone makes a handful of requests when it opens. */
const DEFAULT_RATE_LIMIT = 600;

const DISABLEABLE = ["bitcoin", "testnet", "tape"] as const;

const FLAGS: [flags: string, help: string][] = [
  ["-p, --port <port>", "port to listen on (default: a free one)"],
  ["--host <address>", "address to listen on (default: every interface)"],
  ["--db-folder <path>", "where the data is kept (default: ./db)"],
  ["--database <postgres://…>", "keep the data in PostgreSQL, which several instances can share"],
  ...DISABLEABLE.map((name): [string, string] => [`--disable-${name}`, `do not watch ${name}`]),
  ["--enable-regtest <url>", "watch regtest through this Esplora server"],
  ["--source <network=kind:url>", "read a network from here instead of its defaults; repeatable"],
  ["--proxy <socks5h://host:port>", "send outbound traffic, DNS included, through this proxy"],
  ["--with-commitments", "accept only vaults that paid an authorised address"],
  ["--expo-url <url>", `base URL of Expo's push service (default: ${DEFAULT_EXPO_URL})`],
  ["--expo-access-token <token>", "token for an Expo project with push security"],
  [
    "--notify <url>",
    "send every alert and fault to a webhook, ntfy://, telegram:// or mailto:; repeatable",
  ],
  ["--notify-secret <whsec_…>", "sign the webhooks of --notify with this as well"],
  [
    "--public-url <url>",
    "the tower's URL, for links in messages (default: its address on this network)",
  ],
  ["--smtp-url <url>", "send mail through this smtp:// or smtps:// server"],
  ["--smtp-from <address>", "the sender of mail (default: the SMTP user)"],
  ["--ntfy-url <url>", `the server for ntfy://topic (default: ${DEFAULT_NTFY_URL})`],
  ["--telegram-url <url>", `base URL of Telegram's bot API (default: ${DEFAULT_TELEGRAM_URL})`],
  ["--open-signup", "let anyone make an account"],
  ["--billing-address <0x…>", "sell plans, paid to this address on the --source named base"],
  ["--billing-prices <usd,usd>", "30 days of developer and of team (default: 49,199)"],
  ["--billing-eth-price <usd>", "also take ETH, at this price"],
  ["--billing-usdc <0x…>", "USDC's contract (default: Base's own)"],
  ["--billing-confirmations <blocks>", "depth at which a payment counts (default: 10)"],
  ["--cosigner", "guard 2-of-3 wallets with rules and approvals, on test networks"],
  ["--cosigner-mainnet", "let the co-signer, which is unaudited, also sign where coins have value"],
  ["--screening-list <file>", "hold payments to guarded wallets from the addresses in this file"],
  ["--screening-url <url>", "hold those that this webhook objects to"],
  ["--allow-private-targets", "let every account send webhooks to addresses that are not public"],
  ["--heartbeat-url <url>", "ping this each minute while all is well"],
  ["--metrics-token <token>", "serve /metrics to whoever bears this, instead of to loopback"],
  [
    "--trust-proxy [proxies]",
    "believe X-Forwarded-For from one proxy, so many, or these addresses",
  ],
  [
    "--rate-limit <number>",
    `requests a minute for each address; 0 is off (default: ${DEFAULT_RATE_LIMIT})`,
  ],
];

export function addTowerOptions(command: Command, except?: string): Command {
  for (const [flags, help] of FLAGS) {
    const option = new Option(flags, help);
    option.description += ` [${twinOf(option.name())}]`;
    if (["source", "notify"].includes(option.name())) {
      option.argParser((value, earlier: string[] | undefined) => [...(earlier ?? []), value]);
    }
    if (option.name() !== except) command.addOption(option);
  }
  return command;
}

export function readLocation(command: Command, env: NodeJS.ProcessEnv): Location {
  const settings = new Settings(command, env);
  return {
    folder: resolve(settings.value("db-folder", parseNonEmpty) ?? "db"),
    database: settings.value("database", parseDatabase),
  };
}

/** The data, and what it takes to read it. */
export interface Data extends Location {
  secretKey?: Buffer | undefined;
}

export function readData(command: Command, env: NodeJS.ProcessEnv): Data {
  const key = env.BELFRY_SECRET_KEY;
  const secretKey = key ? parseSecretKey(key, "BELFRY_SECRET_KEY") : undefined;
  return { ...readLocation(command, env), secretKey };
}

export function readPort(command: Command, env: NodeJS.ProcessEnv): number {
  return new Settings(command, env).value("port", wholeNumber(65_535)) ?? 0;
}

/** The running tower to ask: the one given, the one at --port, or the one that uses the folder. */
export function readTowerUrl(
  command: Command,
  env: NodeJS.ProcessEnv,
  given?: string,
  folder = readLocation(command, env).folder,
): URL {
  const settings = new Settings(command, env);
  const port = readPort(command, env);
  const url =
    given ?? (port ? localUrl(settings.value("host", parseNonEmpty), port) : findAddress(folder));
  if (!url)
    throw new SetupError(`No tower has run on ${folder}. Give its URL, --port or --db-folder.`);
  if (/^https?:/.test(url) && URL.canParse(url)) return new URL(url);
  throw new SetupError("A tower's URL begins with http:// or https://.");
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

export function readSources(settings: Settings): SourceSpec[] {
  const regtest = settings.value("enable-regtest", (url) => {
    parseHttpUrl(url);
    return parseSourceSpec(`regtest=esplora:${url}`);
  });
  const named = [...settings.list("source", parseSourceSpec), ...(regtest ? [regtest] : [])];
  const isNamed = (network: string): boolean => named.some((spec) => spec.network === network);
  const off: string[] = DISABLEABLE.filter((network) => settings.isOn(`disable-${network}`));
  const defaults = DEFAULT_SOURCES.map(parseSourceSpec).filter(
    ({ network }) => !isNamed(network) && !off.includes(network),
  );
  return [...defaults, ...named];
}
