// A watched wallet can turn out to have more addresses: from a later export of it, or because an
// earlier Belfry misread its file. Nothing that is watched is ever given up.
import { isDeepStrictEqual } from "node:util";
import { Refusal } from "../../../core/http/refusal.ts";
import type { Secret } from "../../../core/store/secret.ts";
import { type Store, type Tx, writeUnderLock } from "../../../core/store/store.ts";
import { widest } from "../../../lib/bitcoin/exports/reach.ts";
import { recognise } from "../reading.ts";
import { type Keys, keysOf, READER, sealKeys, type Wallet, walletsById } from "../wallet.ts";
import { addScripts, slotsAt } from "./scripts.ts";

/** New descriptors go last, since stored scripts and coins name theirs by its place. */
function merged(own: Keys, more: Keys): Keys {
  const descriptors = [...new Set([...own.descriptors, ...more.descriptors])];
  const reach = descriptors.map((descriptor) => {
    const [a, b] = [own, more].map((keys) => keys.reach?.[keys.descriptors.indexOf(descriptor)]);
    return widest(a ?? undefined, b ?? undefined) ?? null;
  });
  return { given: own.given, descriptors, ...(reach.some(Boolean) && { reach }) };
}

/** The history scanner then derives the addresses that this adds. */
export async function widen(tx: Tx, secret: Secret, wallet: Wallet, more: Keys): Promise<void> {
  const own = keysOf(wallet, secret);
  if (!own || wallet.guarded || isDeepStrictEqual(merged(own, more), own)) return;
  const keys_sealed = sealKeys(secret, wallet, merged(own, more));
  await tx.db
    .updateTable("wallets")
    .set((eb) => ({ keys_sealed, outgrown: eb("outgrown", "+", 1) }))
    .where("id", "=", wallet.id)
    .execute();
  tx.announce("wallets");
}

/** Reads again what was given for a wallet. A spend that was missed since it was added then alerts. */
export async function reread(
  { store, secret }: { store: Store; secret: Secret },
  wallet: Wallet,
): Promise<void> {
  const own = keysOf(wallet, secret) as Keys;
  const owner = `wallets on ${wallet.network}`;
  const reading = await recognise(own.given, secret, "address", owner).catch((error: unknown) => {
    if (error instanceof Refusal) return error;
    throw error;
  });
  const misread = reading instanceof Refusal ? reading.message.replace("address: ", "") : null;
  const { handle = wallet.handle, keys = own } = reading instanceof Refusal ? {} : reading;
  const firsts = merged(own, keys)
    .descriptors.map((descriptor, branch) => ({ descriptor, branch, position: 0 }))
    .slice(own.descriptors.length);
  const slots = await slotsAt(firsts, { network: wallet.network, lenient: true, owner });
  await writeUnderLock(store, async (tx) => {
    const present = (await walletsById(tx.db, [wallet.id])).get(wallet.id);
    if (!present) return;
    await widen(tx, secret, present, keys);
    await addScripts(tx, [[present, slots]]);
    await tx.db
      .updateTable("wallets")
      .set({ reader: READER, misread, alias: handle === wallet.handle ? null : handle })
      .where("id", "=", wallet.id)
      .execute();
  });
}
