import type { GuardedView } from "../cosigner/index.ts";
import { plainAddress } from "./fields.ts";
import { addressesOf, type Vault, type Workspace } from "./vaults.ts";
import { allowListsOf } from "./whitelists.ts";

/** One end of a transaction. */
export interface Party {
  address: string | undefined;
  /** Both are set if it is the workspace's own. */
  guarded?: GuardedView | undefined;
  vault?: Vault | undefined;
  whitelistName?: string | undefined;
}

/** Says whose an address is. It reads each list once, and only if that is needed. */
export class Directory {
  readonly #workspace: Workspace;
  readonly #addresses = new Map<number, string[]>();
  /** By network, and then by address. */
  readonly #known = new Map<string, Map<string, Party>>();

  constructor(workspace: Workspace) {
    this.#workspace = workspace;
  }

  /** By default at the wallet's first address. */
  async partyOf(guarded: GuardedView, address?: string): Promise<Party> {
    const vault = this.#workspace.vaults.find((one) => one.guarded.includes(guarded));
    return { address: address ?? (await this.#addressesOf(guarded))[0], guarded, vault };
  }

  async partyAt(network: string, address: string | undefined): Promise<Party> {
    if (!address) return { address };
    const known = this.#known.get(network) ?? (await this.#readNetwork(network));
    return known.get(plainAddress(address)) ?? { address };
  }

  async #addressesOf(guarded: GuardedView): Promise<string[]> {
    const addresses =
      this.#addresses.get(guarded.id) ??
      (await addressesOf(this.#workspace.own, guarded)).map(({ address }) => address);
    this.#addresses.set(guarded.id, addresses);
    return addresses;
  }

  async #readNetwork(network: string): Promise<Map<string, Party>> {
    const known = new Map<string, Party>();
    for (const { name, entries } of await allowListsOf(this.#workspace.own)) {
      for (const entry of entries.filter((one) => one.network === network && one.id !== null)) {
        const address = plainAddress(entry.address);
        known.set(address, { address, whitelistName: name });
      }
    }
    for (const guarded of this.#workspace.guarded.filter((one) => one.network === network)) {
      for (const address of await this.#addressesOf(guarded))
        known.set(address, { ...known.get(address), ...(await this.partyOf(guarded, address)) });
    }
    this.#known.set(network, known);
    return known;
  }
}
