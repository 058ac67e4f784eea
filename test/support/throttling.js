// The chaos run uses this too, so it is plain JavaScript.

/** An interceptor that answers a bare 429 to a request within `gap` of the last that it served. */
export function throttling(gap, now = () => performance.now()) {
  let servedAt = Number.NEGATIVE_INFINITY;
  function intercept(_, response) {
    if (now() - servedAt >= gap) {
      servedAt = now();
      return false;
    }
    intercept.refused++;
    return response.writeHead(429).end();
  }
  return Object.assign(intercept, { refused: 0 });
}
