// How fast the world runs. It follows the machine, and never the tower's progress.

/** About what a start takes on an idle machine, in milliseconds. */
const USUAL_START = 600;

/**
 * Returns a function that stretches a pause. On a busy machine a restart takes several times as
 * long, and would otherwise cost a rescue several times as many blocks.
 */
export function pacing(instances, slowdown) {
  return (pause) => {
    const recent = instances.flatMap(({ startTimes }) => startTimes.slice(-3));
    const median = recent.toSorted((a, b) => a - b)[Math.floor(recent.length / 2)] ?? 0;
    return pause * (slowdown + Math.max(median / USUAL_START - 1, 0));
  };
}
