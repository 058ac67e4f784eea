// The chaos run uses this too, so it is plain JavaScript.

/** An interceptor that answers a bare `status` to a request within `gap` of the last that it served. */
export function throttling(gap, now = () => performance.now(), status = 429) {
  let servedAt = Number.NEGATIVE_INFINITY;
  function intercept(_, response) {
    if (now() - servedAt >= gap) {
      servedAt = now();
      return false;
    }
    intercept.refused++;
    return response.writeHead(status).end();
  }
  return Object.assign(intercept, { refused: 0 });
}
