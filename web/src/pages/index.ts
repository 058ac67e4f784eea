import type { JSX } from "preact";
import type { Overview } from "../types.ts";
import { Account } from "./account.tsx";
import { Alerts } from "./alerts.tsx";
import { Approvals } from "./approvals.tsx";
import { Audit } from "./audit.tsx";
import { Channels } from "./channels.tsx";
import { Deliveries } from "./deliveries.tsx";
import { FeeWallet } from "./fee-wallet.tsx";
import { Gas } from "./gas.tsx";
import { GuardedWallets } from "./guarded-wallets.tsx";
import { Home } from "./home.tsx";
import { Keys } from "./keys.tsx";
import { Members } from "./members.tsx";
import { Networks } from "./networks.tsx";
import type { PageProps } from "./page.ts";
import { Plan } from "./plan.tsx";
import { Rescues } from "./rescues.tsx";
import { Rules } from "./rules.tsx";
import { Trees } from "./trees.tsx";
import { Vaults } from "./vaults.tsx";
import { Wallets } from "./wallets.tsx";

export interface Page {
  /** What follows `#` in its URL. */
  name: string;
  title: string;
  ownersOnly?: true;
  /** For a page of something that may be off. */
  isOn?(overview: Overview): boolean;
  View(props: PageProps): JSX.Element;
}

export const HOME: Page = { name: "overview", title: "Overview", View: Home };

const cosigns = ({ cosigner }: Overview): boolean => cosigner !== null;

/** In the order of the menu. */
export const PAGES: Page[] = [
  HOME,
  { name: "alerts", title: "Alerts", View: Alerts },
  { name: "vaults", title: "Vaults", View: Vaults },
  { name: "rescues", title: "Rescues", View: Rescues },
  { name: "trees", title: "Sharded vaults", View: Trees },
  { name: "wallets", title: "Wallets", View: Wallets },
  { name: "guarded", title: "Guarded wallets", View: GuardedWallets, isOn: cosigns },
  { name: "approvals", title: "Approvals", View: Approvals, isOn: cosigns },
  { name: "rules", title: "Rules", View: Rules, isOn: cosigns },
  {
    name: "gas",
    title: "Gas stations",
    View: Gas,
    isOn: (overview) => cosigns(overview) && overview.evmChains.length > 0,
  },
  { name: "fee-wallet", title: "Fee wallet", View: FeeWallet, ownersOnly: true },
  { name: "networks", title: "Networks", View: Networks },
  { name: "channels", title: "Channels", View: Channels },
  { name: "deliveries", title: "Deliveries", View: Deliveries },
  { name: "keys", title: "API keys", View: Keys },
  { name: "members", title: "Members", View: Members },
  { name: "audit", title: "Audit log", View: Audit },
  { name: "plan", title: "Plan and usage", View: Plan },
  { name: "account", title: "Account", View: Account },
];
