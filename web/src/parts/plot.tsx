import type { JSX } from "preact";

export interface Point {
  at: number;
  /** Null where there was a fault, and so nothing to measure. */
  value: number | null;
}

interface PlotProps {
  title: string;
  /** The oldest first. */
  points: Point[];
  /** The scale reaches at least this, so that noise does not look like trouble. */
  least: number;
  unit(value: number): string;
  time(at: number): string;
  empty: string;
}

/** A stem for each measurement. Nothing joins them: a time without any must look like one. */
export function Plot({ title, points, least, unit, time, empty }: PlotProps): JSX.Element {
  const [first, last] = [points[0], points.at(-1)];
  const values = points.flatMap(({ value }) => value ?? []);
  const worst = Math.max(0, ...values);
  const top = Math.max(least, worst);
  const faults = points.length - values.length;
  const summary = [
    `latest ${typeof last?.value === "number" ? unit(last.value) : "failed"}`,
    values.length > 1 && `worst ${unit(worst)}`,
    faults > 0 && `${faults} failed, in red`,
  ]
    .filter(Boolean)
    .join(", ");
  if (!first || !last) {
    return (
      <figure class="plot">
        <figcaption>{title}</figcaption>
        <p class="empty">{empty}</p>
      </figure>
    );
  }
  const span = last.at - first.at;
  return (
    <figure class="plot">
      <figcaption>
        {title} <span class="muted">{summary}</span>
      </figcaption>
      <small>{unit(top)}</small>
      <svg role="img" aria-label={`${title}: ${summary}`}>
        {points.map(({ at, value }) => {
          const x = `${span ? 2 + (96 * (at - first.at)) / span : 50}%`;
          const y = `${value === null ? 6 : 94 - (88 * value) / top}%`;
          return (
            <g key={at} class={value === null ? "fault" : undefined}>
              <title>{`${time(at)}: ${value === null ? "failed" : unit(value)}`}</title>
              <line x1={x} x2={x} y1="94%" y2={y} />
              <circle cx={x} cy={y} r="3" />
            </g>
          );
        })}
      </svg>
      <div class="axis">
        <small>{time(first.at)}</small>
        {span > 0 && <small>{time(last.at)}</small>}
      </div>
    </figure>
  );
}
