import { ApiError, call } from "./api.ts";
import { Observable } from "./observable.ts";
import { session, setSession } from "./session.ts";
import type { Me } from "./types.ts";

const RETRY = 3000;

/** How many sessions were left here, but are still valid at the tower. */
export const unended = new Observable(0);

const bearing = (token: string) => ({ authorization: `Bearer ${token}`, "x-workspace-id": "" });

/** Opens a session by `route`, in the workspace where its account last was. */
export async function enter(route: string, body: object): Promise<undefined> {
  const { token } = await call<{ token: string }>("POST", route, body);
  const { lastWorkspaceId } = await call<Me>("GET", "me", undefined, bearing(token));
  setSession({ token, workspaceId: lastWorkspaceId });
}

export function chooseWorkspace(workspaceId: number): void {
  if (!session.value) return;
  setSession({ ...session.value, workspaceId });
  // If this fails, only the next sign-in opens elsewhere.
  void Promise.allSettled([call("PUT", "me/last-workspace")]);
}

/** The token leaves this browser's storage at once. Only this tab keeps it, to end the session. */
export async function signOut(): Promise<void> {
  const { token = "" } = session.value ?? {};
  const end = (): Promise<boolean> =>
    call("POST", "auth/logout", undefined, bearing(token)).then(
      () => true,
      (error: unknown) =>
        error instanceof ApiError && ["UNAUTHORIZED", "ACCOUNT_DISABLED"].includes(error.code),
    );
  setSession(undefined);
  if (await end()) return;
  unended.set(unended.value + 1);
  do await new Promise((resolve) => setTimeout(resolve, RETRY));
  while (!(await end()));
  unended.set(unended.value - 1);
}
