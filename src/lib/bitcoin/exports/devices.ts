// What signing devices write. Passport, Keystone, BlueWallet and Sparrow use Coldcard's formats too.
import { z } from "zod";
import { MalformedError } from "../bytes.ts";
import { withOrigin } from "../descriptor-text.ts";
import { accountsIn, type Contents, multisigTypeOf, sortedMultisig } from "./accounts.ts";
import { checkQuorum } from "./coordinators.ts";
import { fieldsOf, isObject, type Json } from "./fields.ts";
import { handedOut } from "./reach.ts";
import { readKey } from "./text.ts";

/** Coldcard's multisig set-up file. A `Derivation` line applies to the keys after it. */
export function readMultisigText(text: string): Contents | undefined {
  const lines = text
    .replace(/[’′]/g, "'")
    .split(/[\r\n]+/)
    .map((line) => line.trim());
  const keyLines = lines.filter((line) => /^[0-9a-f]{8} ?: *[xyztuv]pub/i.test(line));
  const hasPolicy = lines.some((line) => /^policy ?:/i.test(line));
  if ((!hasPolicy && keyLines.length < 2) || text.includes("multi(")) return undefined;
  const fields = new Map<string, string>();
  const keys: string[] = [];
  for (const line of lines) {
    // BlueWallet writes each key's path as a comment.
    const plain = line.replace(/^# ?(?=derivation ?:)/i, "").replace(/#.*/, "");
    const colon = plain.indexOf(":");
    const [name, value] = [
      plain.slice(0, Math.max(colon, 0)).trim(),
      plain.slice(colon + 1).trim(),
    ];
    if (/^[xyztuv]pub\w+$/i.test(value) && /^([0-9a-f]{8})?$/i.test(name))
      keys.push(withOrigin(value, name, fields.get("derivation")));
    else fields.set(name.toLowerCase(), value);
  }
  if (keys.length === 0 && text.includes("(")) return undefined;
  const [, threshold, total] =
    /^(\d+)\D+(\d+)$/.exec(fields.get("policy") ?? `${keys.length} of ${keys.length}`) ?? [];
  if (!total) throw new MalformedError('its "Policy" is not such as 2 of 3');
  checkQuorum(Number(threshold), Number(total), keys);
  // As on a Coldcard, a file without a format is P2SH.
  const type = multisigTypeOf(fields.get("format") ?? "P2SH");
  if (!type) throw new MalformedError('its "Format" is none of P2WSH, P2SH-P2WSH and P2SH');
  return {
    format: "Coldcard multisig file",
    name: fields.get("name"),
    accounts: accountsIn([sortedMultisig(type, Number(threshold), keys)]),
    notes: [
      ...(hasPolicy ? [] : ["The file names no policy, which means that every key signs."]),
      ...(fields.has("format") ? [] : ["The file names no format, which means P2SH."]),
    ],
  };
}

const SINGLE_KEYS = { bip84: "wpkh(K)", bip86: "tr(K)", bip49: "sh(wpkh(K))", bip44: "pkh(K)" };

const P2WSH_KEYS = ["bip48_2", "p2wsh"];

/** Multisig keys, the best first: by their section in the generic file, or name in the key file. */
const MULTISIG_KEYS = [...P2WSH_KEYS, "bip48_1", "p2sh_p2wsh", "p2wsh_p2sh", "bip45", "p2sh"];

const section = z.object({
  xpub: z.string(),
  deriv: z.string().nullish(),
  first: z.string().nullish(),
});

function sectionOf(
  json: Json,
  name: string,
): { key: string; first: string | undefined } | undefined {
  const given = json[name];
  if (given === undefined) return undefined;
  const fields = isObject(given) ? given : { xpub: given, deriv: json[`${name}_deriv`] };
  const { xpub, deriv, first } = fieldsOf("a Coldcard's export", section, fields);
  // A section's own `xfp` is its account's. The master's is at the top.
  return { key: withOrigin(xpub, String(json.xfp), deriv), first: first ?? undefined };
}

/** The key that a device offers to a multisig. */
export function multisigKeyIn(json: Json): string | undefined {
  if (!("xfp" in json)) return undefined;
  return MULTISIG_KEYS.map((name) => sectionOf(json, name)?.key).find(Boolean);
}

export const hasMultisigAccount = (json: Json): boolean =>
  MULTISIG_KEYS.some((name) => name in json);

/** Whether it is a device's list of accounts, and BIP 48's for P2WSH is not among them. */
export function lacksP2wshAccount(json: Json): boolean {
  const has = (names: string[]): boolean => names.some((name) => name in json);
  return (hasMultisigAccount(json) || has(Object.keys(SINGLE_KEYS))) && !has(P2WSH_KEYS);
}

const oneKeyFile = z.object({ xfp: z.string(), path: z.string(), xpub: z.string() });

/** The file in which Cobo and Keystone give one key to a multisig. */
export function oneKeyIn(json: Json): string | undefined {
  const { data } = oneKeyFile.safeParse(json);
  return data && withOrigin(data.xpub, data.xfp, data.path);
}

/** Coldcard's generic JSON, which has an account for each type of address. */
export function readGenericJson(json: Json): Contents | undefined {
  if (!("xfp" in json)) return undefined;
  const accounts = Object.entries(SINGLE_KEYS).flatMap(([name, form]) => {
    const { key, first } = sectionOf(json, name) ?? {};
    return key ? accountsIn([form.replace("K", `${key}/<0;1>/*`)], { first }) : [];
  });
  const hasMultisigKey = multisigKeyIn(json) !== undefined;
  if (accounts.length === 0 && !hasMultisigKey) return undefined;
  if (accounts.length === 0) {
    throw new MalformedError(
      "it holds one device's keys for a multisig. Give the whole wallet, as its coordinator exports it",
    );
  }
  const notes = [
    hasMultisigKey && "A multisig that this device is part of is not watched. Add its own export.",
    "bip352" in json && "Its silent payments are not watched.",
  ];
  return {
    format: "Coldcard generic JSON",
    network: typeof json.chain === "string" ? json.chain : undefined,
    accounts,
    notes: notes.filter((note) => note !== false),
    isOneWallet: true,
  };
}

const wasabiFile = z.object({
  ExtPubKey: z.string(),
  TaprootExtPubKey: z.string().nullish(),
  MasterFingerprint: z.string().nullish(),
  AccountKeyPath: z.string().nullish(),
  TaprootAccountKeyPath: z.string().nullish(),
  HdPubKeys: z.array(z.object({ FullKeyPath: z.string() })).nullish(),
});

/** Wasabi's wallet file, which Coldcard, Cobo and Keystone also write. */
export function readWasabi(json: Json): Contents | undefined {
  if (!("ExtPubKey" in json)) return undefined;
  const file = fieldsOf("a Wasabi wallet", wasabiFile, json);
  const keys = [
    [file.ExtPubKey, file.AccountKeyPath],
    [file.TaprootExtPubKey, file.TaprootAccountKeyPath],
  ].flatMap(([key, path]) => (key ? withOrigin(key, file.MasterFingerprint, path) : []));
  const accounts = keys.flatMap((key) => readKey(key)?.accounts ?? []);
  // A coinjoin uses up addresses fast, so those that the file lists can be far past any gap.
  for (const [chain, branch] of accounts.flatMap(({ branches }) => [...branches.entries()])) {
    const issued = (file.HdPubKeys ?? []).reduce((most, { FullKeyPath }) => {
      const [own, position] = FullKeyPath.split("/").slice(-2).map(Number);
      return own === chain && Number.isInteger(position)
        ? Math.max(most, Number(position) + 1)
        : most;
    }, 0);
    branch.reach = handedOut(issued);
  }
  return { format: "Wasabi wallet", accounts, summary: "", isOneWallet: true };
}

/** The one key in a file of Wasabi's shape, which may be for a multisig. */
export function wasabiKeyIn(json: Json): string | undefined {
  const { data } = wasabiFile.safeParse(json);
  return data && withOrigin(data.ExtPubKey, data.MasterFingerprint, data.AccountKeyPath);
}
