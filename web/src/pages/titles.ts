/** Each page's title, by what follows `#` in its URL. */
export const TITLES = {
  overview: "Overview",
  alerts: "Alerts",
  vaults: "Vaults",
  rescues: "Rescues",
  trees: "Sharded vaults",
  wallets: "Wallets",
  "fee-wallet": "Fee wallet",
  guarded: "Guarded wallets",
  approvals: "Approvals",
  rules: "Rules",
  gas: "Gas stations",
  partners: "Partners",
  channels: "Channels",
  deliveries: "Deliveries",
  networks: "Networks",
  members: "Members",
  keys: "API keys",
  audit: "Audit log",
  plan: "Plan and usage",
  account: "Account",
};

export const titleOfPage = (name: string): string => TITLES[name as keyof typeof TITLES] ?? name;
