import { useEffect, useState } from "preact/hooks";
import { call, messageOf } from "./api.ts";
import { revision } from "./live.ts";

/** After a failure, `data` is the last that was read. */
export interface Loaded<Data> {
  data?: Data;
  error?: string;
}

/** Reads a route, and reads it again whenever the tower may have changed. */
export function useData<Data>(path: string): Loaded<Data> {
  const [state, setState] = useState<Loaded<Data> & { path?: string }>({});
  useEffect(() => {
    let [wanted, reading] = [true, false];
    // One read at a time, each to its end: a tower that hangs has to show as one that failed.
    async function read(): Promise<void> {
      if (reading) return;
      reading = true;
      const asOf = revision.value;
      const result = await call<Data>("GET", path).then(
        (data) => ({ data, error: undefined }),
        (error) => ({ error: messageOf(error) }),
      );
      reading = false;
      if (!wanted) return;
      setState((before) => ({ ...(before.path === path && before), ...result, path }));
      if (revision.value !== asOf) void read();
    }
    void read();
    const stop = revision.follow(read);
    return () => {
      wanted = false;
      stop();
    };
  }, [path]);
  return state.path === path ? state : {};
}

export interface Listed<Row> extends Loaded<Row[]> {
  newer?: (() => void) | undefined;
  older?: (() => void) | undefined;
}

/** One page of a list, whose rows are under `field`, and the ways to its neighbours. */
export function useList<Row>(path: string, field: string): Listed<Row> {
  const [trail, setTrail] = useState({ path, cursors: [] as number[] });
  const cursors = trail.path === path ? trail.cursors : [];
  const cursor = cursors.length > 0 ? `&cursor=${cursors.at(-1)}` : "";
  const { data, error } = useData<Record<string, Row[]> & { nextCursor?: number | null }>(
    path + cursor,
  );
  const next = data?.nextCursor;
  const isEmptied = cursor !== "" && data?.[field]?.length === 0;
  useEffect(() => {
    if (isEmptied) setTrail({ path, cursors: cursors.slice(0, -1) });
  }, [isEmptied, cursor]);
  return {
    data: isEmptied ? undefined : data?.[field],
    error,
    newer: cursor ? () => setTrail({ path, cursors: cursors.slice(0, -1) }) : undefined,
    older: next ? () => setTrail({ path, cursors: [...cursors, next] }) : undefined,
  };
}
