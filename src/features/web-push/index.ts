import type { Feature } from "../../core/feature.ts";

export function webPush(_parts: object): Feature | undefined {
  return undefined;
}
