import type { JSX } from "preact";
import { decimal, moment } from "../format.ts";
import type { BalanceView } from "../types.ts";

/** A balance holds until the next transaction, so it is drawn in steps, up to the present. */
export function BalancePlot({ balance }: { balance: BalanceView }): JSX.Element {
  const { network, symbol, decimals, history } = balance;
  const title = `Confirmed balance on ${network}`;
  const [first, last] = [history[0], history.at(-1)];
  if (!first || !last) {
    return (
      <figure class="plot">
        <figcaption>{title}</figcaption>
        <p class="empty">It will be plotted from its first transaction.</p>
      </figure>
    );
  }
  const coins = (units: string | bigint): string => `${decimal(units, decimals ?? 0)} ${symbol}`;
  const top = history.reduce(
    (most, { confirmed }) => (BigInt(confirmed) > most ? BigInt(confirmed) : most),
    0n,
  );
  const span = Math.max(Date.now(), last.at) - first.at || 1;
  const x = (at: number): string => `${2 + (94 * (at - first.at)) / span}%`;
  const y = (units: string): string => `${94 - (88 * Number(units)) / (Number(top) || 1)}%`;
  return (
    <figure class="plot">
      <figcaption>{title}</figcaption>
      <small>{coins(top)}</small>
      <svg
        role="img"
        aria-label={`${title}: at most ${coins(top)}, and now ${coins(last.confirmed)}`}
      >
        {history.map(({ at, confirmed }, n) => {
          const next = history[n + 1];
          const end = next ? x(next.at) : "98%";
          return (
            <g key={at}>
              <title>{`${moment(at)}: ${coins(confirmed)}`}</title>
              <line x1={x(at)} x2={end} y1={y(confirmed)} y2={y(confirmed)} />
              {next && <line x1={end} x2={end} y1={y(confirmed)} y2={y(next.confirmed)} />}
              <circle cx={x(at)} cy={y(confirmed)} r="3" />
            </g>
          );
        })}
      </svg>
      <div class="axis">
        <small>{moment(first.at)}</small>
        <small>Now</small>
      </div>
    </figure>
  );
}
