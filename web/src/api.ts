import { session, setSession } from "./session.ts";

const PATIENCE = { read: 10_000, change: 30_000 };

export class ApiError extends Error {
  readonly code: string;

  constructor(message: string, code: string) {
    super(message);
    this.code = code;
  }
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error);
}

export function credentials(): Record<string, string> {
  const { token, workspaceId } = session.value ?? {};
  return {
    // Its calls count against no plan.
    "x-dashboard": "1",
    ...(token && { authorization: `Bearer ${token}` }),
    ...(workspaceId && { "x-workspace-id": String(workspaceId) }),
  };
}

/** `path` follows `/api/`. URLs are relative, since a proxy may serve the tower under a prefix. */
export async function call<Reply>(
  method: string,
  path: string,
  body?: object,
  headers: Record<string, string> = {},
): Promise<Reply> {
  const asking = session.value;
  const isFile = body instanceof Blob;
  const reply = await fetch(`api/${path}`, {
    method,
    headers: {
      ...credentials(),
      ...headers,
      ...(body && !isFile && { "content-type": "application/json" }),
    },
    body: isFile ? body : body && JSON.stringify(body),
    signal: AbortSignal.timeout(method === "GET" ? PATIENCE.read : PATIENCE.change),
  }).catch(() => {
    throw new ApiError("The tower does not answer.", "UNREACHABLE");
  });
  const content = await reply.json().catch(() => undefined);
  if (reply.ok && content) return content;
  if (asking && asking === session.value) {
    if (reply.status === 401) setSession(undefined);
    if (content?.code === "NO_WORKSPACE") setSession({ token: asking.token });
  }
  const message = content?.error ?? content?.problems?.[0] ?? `The tower answered ${reply.status}.`;
  throw new ApiError(message, content?.code ?? "UNREACHABLE");
}

/** A link cannot carry the token, so the file is fetched and then handed to the browser. */
export async function download(path: string, name: string): Promise<undefined> {
  const reply = await fetch(`api/${path}`, { headers: credentials() });
  if (!reply.ok) throw new Error(`The tower answered ${reply.status}.`);
  save(await reply.blob(), name);
}

/** Hands a file to the browser. */
export function save(content: Blob, name: string): undefined {
  const href = URL.createObjectURL(content);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), PATIENCE.change);
}
