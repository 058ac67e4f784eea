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
import { Partners } from "./partners.tsx";
import { Plan } from "./plan.tsx";
import { Rescues } from "./rescues.tsx";
import { Rules } from "./rules.tsx";
import type { TITLES } from "./titles.ts";
import { Trees } from "./trees.tsx";
import { Vaults } from "./vaults.tsx";
import { Wallets } from "./wallets.tsx";

export interface Page {
  name: keyof typeof TITLES;
  ownersOnly?: true;
  /** For a page of something that may be off. */
  isOn?(overview: Overview): boolean;
  View(props: PageProps): JSX.Element;
}

export const HOME: Page = { name: "overview", View: Home };

const cosigns = ({ cosigner }: Overview): boolean => cosigner !== null;

/** The menu, by the heading of each group. */
export const GROUPS: Record<string, Page[]> = {
  Now: [HOME, { name: "alerts", View: Alerts }],
  Coins: [
    { name: "vaults", View: Vaults },
    { name: "rescues", View: Rescues },
    { name: "trees", View: Trees },
    { name: "wallets", View: Wallets },
    { name: "fee-wallet", View: FeeWallet, ownersOnly: true },
  ],
  "Co-signer": [
    { name: "guarded", View: GuardedWallets, isOn: cosigns },
    { name: "approvals", View: Approvals, isOn: cosigns },
    { name: "rules", View: Rules, isOn: cosigns },
    {
      name: "gas",
      View: Gas,
      isOn: (overview) => cosigns(overview) && overview.evmChains.length > 0,
    },
  ],
  Tower: [
    { name: "channels", View: Channels },
    { name: "deliveries", View: Deliveries },
    { name: "networks", View: Networks },
    { name: "partners", View: Partners, ownersOnly: true },
  ],
  Access: [
    { name: "members", View: Members },
    { name: "keys", View: Keys },
    { name: "audit", View: Audit },
    { name: "plan", View: Plan },
    { name: "account", View: Account },
  ],
};

export const PAGES = Object.values(GROUPS).flat();
