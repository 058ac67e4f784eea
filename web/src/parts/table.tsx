import type { ComponentChildren, JSX } from "preact";
import type { Listed } from "../data.ts";
import { Problem } from "./basics.tsx";

interface ListProps<Row> {
  list: Listed<Row>;
  /** Says what to do next. */
  empty: ComponentChildren;
}

/** A list in each of its states: loading, failed, empty, and one page among several. */
export function List<Row>({
  list: { data, error, newer, older },
  empty,
  children,
}: ListProps<Row> & { children(rows: Row[]): ComponentChildren }): JSX.Element {
  return (
    <>
      <Problem text={error} />
      {!data && !error && <p class="muted">Loading…</p>}
      {data && (data.length > 0 ? children(data) : <p class="empty">{empty}</p>)}
      {(newer || older) && (
        <p class="actions">
          <button type="button" disabled={!newer} onClick={newer}>
            Newer
          </button>
          <button type="button" disabled={!older} onClick={older}>
            Older
          </button>
        </p>
      )}
    </>
  );
}

interface TableProps<Row> extends ListProps<Row> {
  keyOf(row: Row): string | number;
  /** By heading. On a phone, each row becomes a block with these as labels. */
  columns: Record<string, (row: Row) => ComponentChildren>;
  actions?: ((row: Row) => ComponentChildren) | undefined;
}

export function Table<Row>({ keyOf, columns, actions, ...rest }: TableProps<Row>): JSX.Element {
  const cellsOf = (row: Row): JSX.Element[] =>
    Object.entries(columns).map(([heading, cell]) => (
      <td key={heading} data-label={heading}>
        <div>{cell(row)}</div>
      </td>
    ));
  return (
    <List {...rest}>
      {(rows) => (
        <table>
          <thead>
            <tr>
              {Object.keys(columns).map((heading) => (
                <th key={heading}>{heading}</th>
              ))}
              {actions && (
                <th>
                  <span class="unseen">Actions</span>
                </th>
              )}
            </tr>
          </thead>
          <tbody>
            {rows.map((row) => (
              <tr key={keyOf(row)}>
                {cellsOf(row)}
                {actions && (
                  <td>
                    <div class="actions">{actions(row)}</div>
                  </td>
                )}
              </tr>
            ))}
          </tbody>
        </table>
      )}
    </List>
  );
}
