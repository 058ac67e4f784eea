import type { Feature } from "../../core/feature.ts";

/** Serves Pert's API, by translating each call onto the co-signer's own routes. */
export async function pert(_parts: {
  cosigner?: object | undefined;
}): Promise<Feature | undefined> {
  return undefined;
}
