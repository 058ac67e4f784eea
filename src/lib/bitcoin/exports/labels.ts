// BIP 329: one JSON object to a line.
import { z } from "zod";
import { oneLine } from "../../text.ts";
import { MalformedError } from "../bytes.ts";
import { holdsPrivateKey } from "../private-keys.ts";

/** The BIP's own suggestion. */
export const LONGEST_LABEL = 255;

const REFS = {
  tx: /^[0-9a-f]{64}$/,
  addr: /^[a-z0-9]{14,90}$/i,
  input: /^[0-9a-f]{64}:\d{1,10}$/,
  output: /^[0-9a-f]{64}:\d{1,10}$/,
  pubkey: /^[0-9a-f]{64,130}$/,
};

export type LabelType = keyof typeof REFS;

export interface Label {
  type: LabelType;
  ref: string;
  /** Empty to remove one. What is undefined stays as it is. */
  label?: string | undefined;
  spendable?: boolean | undefined;
  /** The wallet that it is from, as a descriptor without keys. */
  origin?: string | undefined;
}

const record = z.object({
  type: z.string(),
  ref: z.string(),
  label: z.string().nullish(),
  origin: z.string().nullish(),
  keypath: z.string().nullish(),
  // Early versions of the BIP had it in quotes.
  spendable: z.union([z.boolean(), z.stringbool()]).nullish(),
});

export type LabelRecord = z.infer<typeof record>;

export const looksLikeLabels = (text: string): boolean =>
  /^\s*\{(?=[^\n]*"type"\s*:)(?=[^\n]*"ref"\s*:)(?![^\n]*"descriptor")/.test(text.slice(0, 2000));

export function recordsIn(text: string): LabelRecord[] {
  return text.split(/\r\n?|\n/).flatMap((line, n) => {
    if (line.trim() === "") return [];
    try {
      return record.parse(JSON.parse(line));
    } catch {
      throw new MalformedError(`line ${n + 1} is not a BIP 329 record with a "type" and a "ref"`);
    }
  });
}

export interface Labels {
  labels: Label[];
  /** Records of a type that is not kept, such as `xpub`, or with a `ref` that is not of its type. */
  skipped: number;
  shortened: number;
}

export function labelsAmong(records: unknown[]): Labels {
  const result: Labels = { labels: [], skipped: 0, shortened: 0 };
  for (const { data } of records.map((one) => record.safeParse(one))) {
    const type = data && Object.hasOwn(REFS, data.type) ? (data.type as LabelType) : undefined;
    const isCased = type === "addr" && !/^(bc|tb|bcrt)1/i.test(data?.ref ?? "");
    const ref = isCased ? data?.ref : data?.ref.toLowerCase();
    if (!data || !type || !ref || !REFS[type].test(ref)) {
      result.skipped++;
      continue;
    }
    const whole = typeof data.label === "string" ? oneLine(data.label, Infinity) : undefined;
    if (holdsPrivateKey(`${ref} ${whole}`))
      throw new MalformedError("a label in it is a private key");
    const isLong = whole !== undefined && [...whole].length > LONGEST_LABEL;
    if (isLong) result.shortened++;
    result.labels.push({
      type,
      ref,
      label: isLong ? oneLine(whole, LONGEST_LABEL - 1) : whole,
      spendable: type === "output" ? (data.spendable ?? undefined) : undefined,
      origin: data.origin ?? undefined,
    });
  }
  return result;
}
