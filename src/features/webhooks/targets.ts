import type { Target } from "../../core/delivery/channels/channel.ts";
import type { Channels } from "../../core/delivery/channels/index.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { OutboundOptions } from "../../core/net/outbound.ts";
import { isPrivateHost } from "../../core/net/public-only.ts";
import { SetupError } from "../../lib/errors.ts";

export interface TargetParts extends OutboundOptions {
  channels: Channels;
  allowPrivateTargets?: boolean | undefined;
}

/** Refuses a `url` that makes no sense, or that only the tower's owner may name. */
export async function acceptTarget(
  parts: TargetParts,
  url: string,
  trusted: boolean,
): Promise<Target> {
  let target: Target;
  try {
    target = parts.channels.parse(url);
  } catch (error) {
    throw error instanceof SetupError ? new Refusal(400, `url: ${error.message}`) : error;
  }
  const { host } = target;
  if (trusted || parts.allowPrivateTargets || host === undefined) return target;
  if (!(await isPrivateHost(host, parts))) return target;
  throw new Refusal(400, `url: ${host} is not a public address`, { code: "PRIVATE_TARGET" });
}
