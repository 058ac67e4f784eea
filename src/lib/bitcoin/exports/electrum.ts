// Electrum's wallet file, which hardware wallets and Sparrow also write.

import { z } from "zod";
import { MalformedError } from "../bytes.ts";
import { withOrigin } from "../descriptor-text.ts";
import { withoutOrigin } from "../xpubs.ts";
import { accountsIn, type Contents, sortedMultisig } from "./accounts.ts";
import { checkQuorum } from "./coordinators.ts";
import { fieldsOf, isObject, type Json } from "./fields.ts";
import { labelsAmong } from "./labels.ts";
import { handedOut } from "./reach.ts";

const FORMAT = "an Electrum wallet";

const keystore = z.object({
  xpub: z.string(),
  derivation: z.string().nullish(),
  root_fingerprint: z.string().nullish(),
});

const chains = z.object({
  addresses: z
    .object({ receiving: z.array(z.string()), change: z.array(z.string()) })
    .partial()
    .optional(),
});

function keyOf(store: unknown): string {
  if (isObject(store) && store.type === "old") {
    throw new MalformedError(
      "it is from Electrum 1, whose keys are not BIP 32. Import a list of its addresses instead",
    );
  }
  const { xpub, root_fingerprint, derivation } = fieldsOf(FORMAT, keystore, store);
  return withOrigin(xpub, root_fingerprint, derivation);
}

/** Electrum takes the type of address from the name of the key, whatever its path. */
function descriptorOf(json: Json, type: string): string {
  const nameOf = (key: string): string => withoutOrigin(key).charAt(0).toLowerCase();
  if (type === "standard") {
    const key = keyOf(json.keystore);
    const form = "xt".includes(nameOf(key))
      ? "pkh(K)"
      : "yu".includes(nameOf(key))
        ? "sh(wpkh(K))"
        : "wpkh(K)";
    return form.replace("K", `${key}/<0;1>/*`);
  }
  const [, threshold, total] = /^(\d+)of(\d+)$/.exec(type === "2fa" ? "2of3" : type) ?? [];
  if (!total)
    throw new MalformedError("it is an Electrum wallet of a type that Belfry does not know");
  const keys = Object.keys(json)
    .filter((name) => /^x\d+\/?$/.test(name))
    .sort((a, b) => a.localeCompare(b, "en", { numeric: true }))
    .map((name) => keyOf(json[name]));
  checkQuorum(Number(threshold), Number(total), keys);
  const name = nameOf(keys[0] as string);
  const script = "xt".includes(name) ? "P2SH" : "yu".includes(name) ? "P2SH-P2WSH" : "P2WSH";
  return sortedMultisig(script, Number(threshold), keys);
}

export function readElectrum(json: Json): Contents | undefined {
  const type = json.wallet_type;
  if (typeof type !== "string" || !("seed_version" in json || "keystore" in json)) return undefined;
  const hasSeed = Object.values(json).some(
    (store) => isObject(store) && typeof store.seed === "string" && store.seed.includes(" "),
  );
  if (hasSeed) throw new MalformedError("it holds your seed words. Give a watching-only wallet");
  const { labels } = labelsAmong(
    Object.entries(isObject(json.labels) ? json.labels : {}).map(([ref, label]) => {
      return { type: /^[0-9a-f]{64}$/.test(ref) ? "tx" : "addr", ref, label };
    }),
  );
  const format = "Electrum wallet";
  if (type === "imported") {
    const addresses = Object.keys(isObject(json.addresses) ? json.addresses : {});
    const descriptors = addresses.map((address) => `addr(${address})`);
    return { format, labels, accounts: accountsIn(descriptors), summary: descriptors.join("\n") };
  }
  const descriptor = descriptorOf(json, type);
  const { receiving = [], change = [] } = fieldsOf(FORMAT, chains, json).addresses ?? {};
  const facts = [receiving, change].map((all) => ({ first: all[0], reach: handedOut(all.length) }));
  return { format, labels, accounts: accountsIn([descriptor], ...facts), summary: descriptor };
}

/** The key of a wallet with one signer, which may be a device's key for a multisig. */
export function electrumKeyIn(json: Json): string | undefined {
  return json.wallet_type === "standard" ? keyOf(json.keystore) : undefined;
}

const patch = z.object({ op: z.string(), path: z.string(), value: z.unknown().optional() });

/** Since 4.5, Electrum appends its changes to the file as JSON patches. Only these two matter here. */
export function withPatches(wallet: Json, patches: unknown[]): Json {
  for (const { op, path, value } of patches.map((one) => fieldsOf(FORMAT, patch, one))) {
    const [, field = "", name = "", position] = path.split("/");
    const table = wallet[field];
    if (!["labels", "addresses"].includes(field) || !isObject(table) || name === "__proto__")
      continue;
    const list = table[name];
    if (position === undefined) table[name] = op === "remove" ? undefined : value;
    else if (op === "add" && Array.isArray(list)) list.push(value);
  }
  return wallet;
}
