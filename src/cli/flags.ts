import { type Command, Option } from "commander";
import {
  DEFAULT_EXPO_URL,
  DEFAULT_NTFY_URL,
  DEFAULT_TELEGRAM_URL,
} from "../core/delivery/defaults.ts";
import { envNameOf } from "./settings.ts";

/** Ten a second. A phone makes a handful of requests when it opens. */
export const DEFAULT_RATE_LIMIT = 600;

export const DEFAULT_ACME_URL = "https://acme-v02.api.letsencrypt.org/directory";

export const DISABLEABLE = ["bitcoin", "testnet", "tape"] as const;

const FLAGS: [flags: string, help: string][] = [
  ["-p, --port <port>", "port to listen on (default: 443 with --domain, or else a free one)"],
  ["--host <address>", "address to listen on (default: every interface)"],
  ["--domain <name>", "serve HTTPS with a certificate by ACME; this accepts the authority's terms"],
  ["--acme-url <url>", `the authority's directory (default: ${DEFAULT_ACME_URL})`],
  ["--acme-port <port>", "where the authority's request to port 80 arrives (default: 80)"],
  ["--tls-cert <file>", "serve HTTPS with this PEM chain, which is read again when it changes"],
  ["--tls-key <file>", "the private key of --tls-cert"],
  ["--db-folder <path>", "where the data is kept (default: ./db)"],
  ["--database <postgres://…>", "keep the data in PostgreSQL, which several instances can share"],
  ["--backup-folder <path>", "keep a rotating set of verified backups here"],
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
    "the tower's URL, for links in messages (default: its certificate's name, or its address)",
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
  [
    "--bitgo-coin <coin=network>",
    "have a coin of BitGo's API stand for another network; repeatable",
  ],
  [
    "--bitgo-keep-user-keys",
    "store the encrypted user keys that BitGo's SDK uploads, which is a risk",
  ],
  ["--screening-list <file>", "hold payments to guarded wallets from the addresses in this file"],
  ["--screening-url <url>", "hold those that this webhook objects to"],
  ["--allow-private-targets", "let every account send webhooks to addresses that are not public"],
  ["--drill-every <days>", "send the owner's channels a drill this often"],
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
    option.description += ` [${envNameOf(option.name())}]`;
    if (["source", "notify", "bitgo-coin"].includes(option.name())) {
      option.argParser((value, earlier: string[] | undefined) => [...(earlier ?? []), value]);
    }
    if (option.name() !== except) command.addOption(option);
  }
  return command;
}
