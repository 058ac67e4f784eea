// Loaded into the tower under test. It answers each IPC message with what the process has used.
import { monitorEventLoopDelay } from "node:perf_hooks";

const delay = monitorEventLoopDelay({ resolution: 5 });

process.on("message", (watchStalls) => {
  const { user, system } = process.cpuUsage();
  process.send({
    cpuMs: (user + system) / 1000,
    peakMb: process.resourceUsage().maxRSS / 1024,
    memoryMb: process.memoryUsage.rss() / 2 ** 20,
    stallMs: delay.max / 1e6,
  });
  delay.reset();
  // The monitor's own timer would count as load on an idle tower.
  if (watchStalls) delay.enable();
  else delay.disable();
});
