import { basicAuth, credentialsOf } from "../../core/net/address.ts";
import type { Outbound } from "../../core/net/outbound.ts";
import { Loop, type Runtime } from "../../core/scheduler/loop.ts";
import { type Database, writeSetting } from "../../core/store/store.ts";
import { MINUTE, SECOND } from "../../lib/clock.ts";
import { assess, type HealthParts, isFitForHeartbeat } from "./assessment.ts";

/** Pings `url` each minute while all is well. Whoever expects the pings raises the alarm. */
export function heartbeatLoop(parts: HealthParts & Runtime, url: URL, outbound: Outbound): Loop {
  let well = false;
  // Whoever expects it reports its failure. In health, that would only hold back the next one.
  const runtime = { ...parts, scheduler: parts.scheduler.branch() };
  return new Loop(runtime, {
    purpose: `send the heartbeat to ${url.host}`,
    period: () => (well ? MINUTE : 2 * SECOND),
    async step() {
      well = false;
      if (!isFitForHeartbeat(await assess(parts))) return;
      const { status } = await outbound.call({
        url: url.origin + url.pathname + url.search,
        headers: basicAuth(credentialsOf(url)),
        maxBytes: 1_000_000,
        signal: parts.signal,
      });
      // It has heard us, whatever it says, so it gets no more than one ping a minute.
      well = true;
      if (status >= 300)
        parts.log.warn(`The heartbeat service at ${url.host} answered HTTP ${status}.`);
    },
  });
}

/** After a failed write, keeps trying one, so that health recovers even on an idle tower. */
export function writeProbeLoop(runtime: Runtime, store: Database): Loop {
  return new Loop(runtime, {
    purpose: "write to the database",
    period: () => 2 * SECOND,
    async step() {
      if (!store.writeFailure()) return;
      await store.write((tx) => writeSetting(tx, "probe", String(runtime.clock.now())));
    },
  });
}
