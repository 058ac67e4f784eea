import { Counter, Gauge, Histogram, Registry } from "prom-client";
import { oldestUrgent, outboxDepth } from "../../core/delivery/outbox.ts";
import { type Millis, SECOND } from "../../lib/clock.ts";
import { assess, type HealthParts } from "./assessment.ts";

/** Prometheus metrics. All but the alert delay are read afresh at each scrape. */
export class Metrics {
  readonly contentType = Registry.PROMETHEUS_CONTENT_TYPE;
  readonly #parts: HealthParts;
  readonly #lasting = new Registry();
  readonly #alertDelay = new Histogram({
    name: "belfry_alert_delay_seconds",
    help: "From detecting a spend to a channel accepting its first message, on this instance.",
    buckets: [0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300],
    registers: [this.#lasting],
  });

  constructor(parts: HealthParts) {
    this.#parts = parts;
  }

  readonly alertDelivered = (delay: Millis): void => this.#alertDelay.observe(delay / SECOND);

  async render(): Promise<string> {
    const { store } = this.#parts;
    const health = await assess(this.#parts);
    const now = health.timestamp;
    const registers = [new Registry()];
    const gauge = (name: string, help: string, ...labelNames: string[]): Gauge =>
      new Gauge({ name: `belfry_${name}`, help, labelNames, registers });

    gauge("healthy", "1 unless /api/health says degraded.").set(Number(health.status === "ok"));
    const height = gauge("scanned_height", "The last block scanned.", "network");
    const lag = gauge(
      "lag_blocks",
      "Blocks that a source has named and we have not scanned.",
      "network",
    );
    const lagTime = gauge("lag_seconds", "How long the oldest of those has waited.", "network");
    const gaps = gauge("gap_blocks", "Blocks that no source can give.", "network");
    const up = gauge("source_up", "1 while a source's state is ok.", "network", "source");
    const errors = new Counter({
      name: "belfry_source_errors_total",
      help: "Failed looks at a source's chain or mempool.",
      labelNames: ["network", "source"],
      registers,
    });
    for (const { network, ...chain } of health.networks) {
      if (chain.idle) continue;
      height.set({ network }, chain.scannedHeight ?? 0);
      lag.set({ network }, Math.max((chain.tip ?? 0) - (chain.scannedHeight ?? chain.tip ?? 0), 0));
      lagTime.set({ network }, (now - (chain.unscannedSince ?? now)) / SECOND);
      gaps.set(
        { network },
        chain.gaps.reduce((sum, { from, to }) => sum + to - from + 1, 0),
      );
      for (const source of chain.sources) {
        up.set({ network, source: source.name }, Number(source.state === "ok"));
        errors.inc({ network, source: source.name }, source.errors);
      }
    }
    if (health.database !== "unreachable") {
      const age = now - ((await oldestUrgent(store.db)) ?? now);
      gauge("outbox_depth", "Messages that are due, being sent or awaiting a retry.").set(
        await outboxDepth(store.db, now),
      );
      gauge("outbox_age_seconds", "How long the oldest urgent message has waited.").set(
        Math.max(age, 0) / SECOND,
      );
    }
    return Registry.merge([this.#lasting, ...registers]).metrics();
  }
}
