import { credentials } from "./api.ts";
import { Observable } from "./observable.ts";

/** A flood of events must not use up the rate limit. */
const SHORTEST_GAP = 2000;

/** Health and deliveries change without an event. */
const POLL = { shown: 5000, hidden: 30_000 };

/** Goes up whenever what the page shows may be out of date. */
export const revision = new Observable(0);

let refreshedAt = 0;
let planned: ReturnType<typeof setTimeout> | undefined;

export function refresh(): void {
  clearTimeout(planned);
  planned = undefined;
  refreshedAt = performance.now();
  revision.set(revision.value + 1);
}

function refreshSoon(): void {
  planned ??= setTimeout(refresh, Math.max(refreshedAt + SHORTEST_GAP - performance.now(), 50));
}

/** `EventSource` cannot send a token. What an event says does not matter: the page reads afresh. */
async function listen(signal: AbortSignal): Promise<void> {
  const reply = await fetch("api/events/stream", { headers: credentials(), signal });
  if (!reply.ok || !reply.body) return;
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let read = await reader.read(); !read.done; read = await reader.read()) {
    if (/\w/.test(read.value)) refreshSoon();
  }
}

/** Keeps the page current until the returned function is called. */
export function goLive(): () => void {
  let stream: AbortController | undefined;
  function tend(): void {
    if (performance.now() - refreshedAt >= POLL[document.hidden ? "hidden" : "shown"]) refresh();
    // A browser has six connections to a host, and tabs in the background would hold them all.
    if (document.hidden) stream?.abort();
    if (document.hidden || stream) return;
    stream = new AbortController();
    void Promise.allSettled([listen(stream.signal)]).then(() =>
      setTimeout(() => {
        stream = undefined;
      }, POLL.shown),
    );
  }
  refreshedAt = performance.now();
  const timer = setInterval(tend, 500);
  tend();
  return () => {
    clearInterval(timer);
    stream?.abort();
  };
}
