import type { Feature } from "../../core/feature.ts";

export function partners(_parts: object): Feature | undefined {
  return undefined;
}
