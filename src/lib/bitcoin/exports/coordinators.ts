// The files of Bitcoin Core, Caravan, Specter and Liana.

import { z } from "zod";
import { MalformedError } from "../bytes.ts";
import { withOrigin } from "../descriptor-text.ts";
import { withoutOrigin } from "../xpubs.ts";
import {
  type Account,
  accountsIn,
  accountsOf,
  type Branch,
  type Contents,
  expanded,
  MULTISIG_TYPES,
  multisigTypeOf,
  sortedMultisig,
} from "./accounts.ts";
import { descriptorField, fieldsOf, index, isObject, type Json } from "./fields.ts";
import { labelsAmong } from "./labels.ts";
import { handedOut, isRanged } from "./reach.ts";
import { belowBareKeys, descriptorsIn } from "./text.ts";

const coreFile = z.object({
  wallet_name: z.string().optional(),
  descriptors: z.array(
    z.object({
      desc: descriptorField,
      active: z.boolean().optional(),
      range: z.union([z.tuple([index, index]), index.transform((end) => [0, end])]).optional(),
      next_index: index.optional(),
      // Its name before Core 25.
      next: index.optional(),
    }),
  ),
});

/** What `listdescriptors` prints, or the list that `importdescriptors` takes. */
export function readCore(json: Json): Contents | undefined {
  const list = json.descriptors;
  if (!Array.isArray(list) || !list.some((one) => isObject(one) && "desc" in one)) return undefined;
  const { wallet_name, descriptors } = fieldsOf("Bitcoin Core's descriptors", coreFile, json);
  const groups = descriptors
    .toSorted((a, b) => Number(b.active ?? false) - Number(a.active ?? false))
    .flatMap(({ desc, range: [from = 0, last = -1] = [], next, next_index = next ?? from }) =>
      expanded(desc).map((paths) =>
        paths.map((descriptor): Branch => {
          const reach = { from, issued: next_index, end: last + 1 };
          return { descriptor, reach: isRanged(descriptor) ? reach : undefined };
        }),
      ),
    );
  const active = new Set(
    descriptors.filter((one) => one.active).flatMap(({ desc }) => expanded(desc).flat()),
  );
  // An inactive descriptor may be a retired key, or someone else's that is only watched.
  const accounts = accountsOf(groups).map(
    (account): Account =>
      active.size === 0 || active.has(account.branches[0].descriptor)
        ? account
        : { ...account, isAlternative: true },
  );
  const format = "Bitcoin Core descriptors";
  return { format, name: wallet_name, accounts, ...(active.size > 0 && { isOneWallet: true }) };
}

export function checkQuorum(threshold: number, total: number, keys: string[]): void {
  if (keys.length !== total)
    throw new MalformedError(`it is a multisig of ${total} keys, but it holds ${keys.length}`);
  if (threshold < 1 || threshold > total)
    throw new MalformedError(`it asks for ${threshold} of ${total} signatures`);
  if (new Set(keys.map(withoutOrigin)).size < total)
    throw new MalformedError("it has the same key twice");
}

const caravanFile = z.object({
  name: z.string().optional(),
  network: z.string().optional(),
  addressType: z.preprocess((name) => multisigTypeOf(String(name)), z.enum(MULTISIG_TYPES)),
  quorum: z.object({ requiredSigners: z.int(), totalSigners: z.int().optional() }),
  extendedPublicKeys: z.array(
    z.object({ xpub: z.string(), xfp: z.string().nullish(), bip32Path: z.string().nullish() }),
  ),
  startingAddressIndex: index.nullish(),
});

export function readCaravan(json: Json): Contents | undefined {
  if (!("extendedPublicKeys" in json)) return undefined;
  const file = fieldsOf("a Caravan wallet", caravanFile, json);
  const keys = file.extendedPublicKeys.map(({ xpub, xfp, bip32Path }) =>
    withOrigin(xpub, xfp, bip32Path),
  );
  const { requiredSigners, totalSigners = keys.length } = file.quorum;
  checkQuorum(requiredSigners, totalSigners, keys);
  const reach = handedOut(file.startingAddressIndex);
  const accounts = accountsIn(
    [sortedMultisig(file.addressType, requiredSigners, keys)],
    { reach },
    { reach },
  );
  return { format: "Caravan wallet", name: file.name, network: file.network, accounts };
}

const specterFile = z.object({
  label: z.string().optional(),
  name: z.string().optional(),
  descriptor: descriptorField.optional(),
  recv_descriptor: descriptorField.optional(),
  change_descriptor: descriptorField.optional(),
  address_index: z.int().optional(),
  change_index: z.int().optional(),
});

/** Specter means the usual two chains by a key with no path. Its indexes are the last handed out. */
export function readSpecter(json: Json): Contents | undefined {
  if (!("recv_descriptor" in json || ("descriptor" in json && "blockheight" in json))) return;
  const file = fieldsOf("a Specter wallet", specterFile, json);
  const written = [file.recv_descriptor ?? file.descriptor, file.change_descriptor];
  const [receiving = {}, change = {}] = [file.address_index, file.change_index].map(
    (last = -1) => ({
      reach: handedOut(Math.max(last + 1, 0)),
    }),
  );
  const descriptors = descriptorsIn(written.join("\n")).map((one) => belowBareKeys(one));
  const accounts = accountsIn(descriptors, receiving, change);
  return { format: "Specter wallet", name: file.label ?? file.name, accounts };
}

/** The line that sets a wallet up on a Specter DIY. */
export function readSpecterLine(text: string): Contents | undefined {
  const [, name, rest = ""] = /^addwallet ([^&]*)&(.*)$/s.exec(text) ?? [];
  if (name === undefined) return undefined;
  const accounts = accountsIn(descriptorsIn(rest).map((one) => belowBareKeys(one)));
  return { format: "Specter wallet", name, accounts };
}

const lianaFile = z.object({
  name: z.string().nullish(),
  network: z.string().optional(),
  accounts: z.array(
    z.object({
      descriptor: descriptorField,
      receive_index: index.nullish(),
      change_index: index.nullish(),
      labels: z.array(z.unknown()).nullish(),
    }),
  ),
});

/** Only its descriptors and labels are kept: a backup also holds the password of Liana's node. */
export function readLiana(json: Json): Contents | undefined {
  const list = json.accounts;
  if (!Array.isArray(list) || !list.some((one) => isObject(one) && "descriptor" in one)) return;
  const { name, network, accounts } = fieldsOf("a Liana backup", lianaFile, json);
  const after = (last: number | null | undefined) => ({ reach: handedOut(last && last + 1) });
  return {
    format: "Liana backup",
    name: name ?? undefined,
    network,
    accounts: accounts.flatMap(({ descriptor, receive_index, change_index }) =>
      accountsIn([descriptor], after(receive_index), after(change_index)),
    ),
    labels: labelsAmong(accounts.flatMap(({ labels }) => labels ?? [])).labels,
    summary: accounts.map(({ descriptor }) => descriptor).join("\n"),
  };
}
