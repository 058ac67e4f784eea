// Loaded into the tower under test. It answers each IPC message with what the process has used.
import { existsSync, readFileSync } from "node:fs";
import { monitorEventLoopDelay } from "node:perf_hooks";

const delay = monitorEventLoopDelay({ resolution: 5 });

const STATUS = "/proc/self/status";

/** In kB. On Linux `maxRSS` begins at the size of the process that forked this one. */
function peakMemory() {
  if (!existsSync(STATUS)) return process.resourceUsage().maxRSS;
  return Number(/VmHWM:\s*(\d+)/.exec(readFileSync(STATUS, "utf8"))[1]);
}

process.on("message", (watchStalls) => {
  const { user, system } = process.cpuUsage();
  process.send({
    cpuMs: (user + system) / 1000,
    peakMb: peakMemory() / 1024,
    memoryMb: process.memoryUsage.rss() / 2 ** 20,
    stallMs: delay.max / 1e6,
  });
  delay.reset();
  // The monitor's own timer would count as load on an idle tower.
  if (watchStalls) delay.enable();
  else delay.disable();
});
