import type { JSX } from "preact";
import { useEffect, useState } from "preact/hooks";
import type { PushView } from "../../../src/features/web-push/index.ts";
import { useData } from "../data.ts";
import { revision } from "../live.ts";
import { useObserved } from "../observable.ts";
import { channelHere, obstacle, type Subscribed, subscribe } from "../push.ts";
import { Problem } from "./basics.tsx";
import { Action } from "./forms.tsx";

interface Props {
  /** Sends a channel a test, and throws if that fails. */
  test(id: number): Promise<unknown>;
}

function stateOf(channel: Subscribed | undefined): string {
  if (!channel) return "Get alerts as notifications here, even while Belfry is closed.";
  if (channel.status === "inactive") return "This device's channel is paused, and gets no alerts.";
  if (channel.status === "suspended" || channel.lastError)
    return "Alerts do not reach this device. Turn them on again.";
  return "Alerts are on for this device. Do Not Disturb silences them, unless you let Belfry through.";
}

function Subscribing({ test }: Props): JSX.Element {
  const { data, error } = useData<PushView>("push");
  const [channel, setChannel] = useState<Subscribed>();
  useEffect(() => {
    if (data) void channelHere(data).then(setChannel, () => setChannel(undefined));
  }, [data]);
  if (!data) return error ? <Problem text={error} /> : <p class="muted">Loading…</p>;
  const isBroken = channel?.status === "suspended" || Boolean(channel?.lastError);
  const isOn = channel?.status === "active" && !isBroken;
  const ring = async (): Promise<string> => {
    await test(await subscribe(data.publicKey, isBroken));
    return "A test is on its way. If no notification shows, check this device's notification settings.";
  };
  return (
    <>
      <p class={isBroken ? "notice bad" : undefined}>{stateOf(channel)}</p>
      <Action act={ring}>{isOn ? "Test this device" : "Ring this device"}</Action>
    </>
  );
}

/** One tap makes this browser a channel. Where it cannot, this says why. */
export function ThisDevice(props: Props): JSX.Element {
  // The permission can change while the page is open.
  useObserved(revision);
  const why = obstacle();
  return why ? <p class="notice warn">{why}</p> : <Subscribing {...props} />;
}
