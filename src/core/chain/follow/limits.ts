// What a network's sources cannot show between them, for health and for each vault.
import { z } from "zod";
import { SECOND } from "../../../lib/clock.ts";
import { Loop } from "../../scheduler/loop.ts";
import { type Db, readJson, readSetting, writeSetting } from "../../store/store.ts";
import type { Limit } from "../sources/source.ts";
import type { FollowingBitcoin } from "./following.ts";

const storedLimits = z.array(
  z.object({
    text: z.string(),
    vaults: z.union([z.enum(["all", "with bare triggers"]), z.array(z.string())]),
  }),
);

export type VaultLimit = z.infer<typeof storedLimits>[number];

const settingOf = (network: string): string => `limits:${network}`;

/** The limits that no working source makes up for. */
export function sharedLimits({ pool }: FollowingBitcoin): Limit[] {
  const working = pool.feeds.filter(({ claim, chainError }) => claim && !chainError);
  const [first = [], ...others] = (working.length > 0 ? working : pool.feeds).map(
    ({ source }) => source.limits?.() ?? [],
  );
  return first.filter(({ kind }) =>
    others.every((limits) => limits.some((one) => one.kind === kind)),
  );
}

/** Stores the limits that concern vaults, so that every instance can show them. */
export function limitRecorder(following: FollowingBitcoin): Loop {
  const { store, network } = following;
  let stored: string | undefined;
  return new Loop(following, {
    purpose: `record what the sources of ${network.name} cannot show`,
    period: () => 2 * SECOND,
    async step() {
      stored ??= (await readSetting(store.db, settingOf(network.name))) ?? "[]";
      const limits = sharedLimits(following).flatMap(({ text, vaults }) =>
        vaults ? [{ text, vaults }] : [],
      );
      const text = JSON.stringify(limits);
      if (text !== stored)
        await store.write((tx) => writeSetting(tx, settingOf(network.name), text));
      stored = text;
    },
  });
}

export async function vaultLimitsOn(db: Db, network: string): Promise<VaultLimit[]> {
  return (await readJson(db, settingOf(network), storedLimits)) ?? [];
}
