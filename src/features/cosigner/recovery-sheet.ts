// The recovery sheet's format must stay readable for ever: it is used when the tower is gone.
import { hash } from "node:crypto";
import { z } from "zod";
import { chainsOf } from "../../lib/bitcoin/chain-codes.ts";
import { withChecksum } from "../../lib/bitcoin/descriptor-text.ts";
import { descriptorOf } from "../../lib/bitcoin/two-of-three.ts";
import { SetupError } from "../../lib/errors.ts";
import { decodeText } from "../../lib/text.ts";
import type { GuardedWallet } from "./guarded-wallets.ts";
import { INSTRUCTIONS } from "./sheet-instructions.ts";

const FORMAT = "belfry-recovery-1";

export const sheetSchema = z.object({
  format: z.literal(FORMAT),
  name: z.string(),
  id: z.int().describe("The wallet's id on its tower"),
  network: z.string(),
  kind: z.enum(["bitcoin", "safe"]),
  layout: z.literal("standard").optional().describe("Absent for BitGo's layout and for a Safe"),
  keys: z.object({ user: z.string(), backup: z.string(), belfry: z.string() }),
  descriptors: z.array(z.string()).optional().describe("For other wallets. Taproot has none"),
  chainId: z.int().optional(),
  address: z.string().optional(),
  instructions: z.array(z.string()).optional(),
  /** Covers every field that determines the addresses, so that a copying mistake is caught. */
  checksum: z.string(),
});
export type RecoverySheet = z.infer<typeof sheetSchema>;

function checksumOf({
  network,
  kind,
  layout,
  keys,
  chainId,
  address,
}: Omit<RecoverySheet, "checksum">): string {
  const facts = [network, kind, keys.user, keys.backup, keys.belfry, chainId, address];
  // An earlier release ignores `layout`, so it must fail here rather than derive other addresses.
  if (layout) facts.push(layout);
  return hash("sha256", JSON.stringify(facts)).slice(0, 8);
}

type Described = Pick<GuardedWallet, "id" | "name" | "network" | "terms">;

export function sheetOf({ id, name, network, terms }: Described): RecoverySheet {
  const { kind, keys } = terms;
  const layout = terms.kind === "bitcoin" && terms.layout === "standard" ? terms.layout : undefined;
  const location =
    terms.kind === "safe"
      ? { chainId: terms.chainId, address: terms.address }
      : {
          ...(layout && { layout }),
          descriptors: chainsOf(layout)
            .flatMap((chain) => descriptorOf(keys, chain) ?? [])
            .map(withChecksum),
        };
  const instructions = INSTRUCTIONS[kind === "safe" ? kind : (layout ?? "bitgo")](network);
  const sheet = {
    format: FORMAT,
    name,
    id,
    network,
    kind,
    keys,
    ...location,
    instructions,
  } as const;
  return { ...sheet, checksum: checksumOf(sheet) };
}

export function readSheet(bytes: Buffer): RecoverySheet {
  let content: unknown;
  try {
    content = JSON.parse(decodeText(bytes));
  } catch {
    throw new SetupError("it is not JSON, or is cut short");
  }
  const { data: sheet, error } = sheetSchema.safeParse(content);
  if (!sheet)
    throw new SetupError(
      `it is no recovery sheet of this Belfry: see its "${error.issues[0]?.path.join(".") || "format"}"`,
    );
  if (sheet.checksum === checksumOf(sheet)) return sheet;
  throw new SetupError(
    "its checksum does not match, so a key, an address or its network was changed",
  );
}
