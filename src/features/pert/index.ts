// Only types are imported outright: a tower without --cosigner loads none of the rest.
import type { Feature } from "../../core/feature.ts";
import type { PertParts } from "./parts.ts";

/** Serves Pert's API, by translating each call onto the co-signer's own routes. */
export async function pert(
  parts: PertParts & { cosigner?: object | undefined },
): Promise<Feature | undefined> {
  if (!parts.cosigner) return undefined;
  return (await import("./pert.ts")).openPert(parts);
}
