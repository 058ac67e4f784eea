import { Observable } from "./observable.ts";

export interface Session {
  token: string;
  /** Absent for the account's own. */
  workspaceId?: number;
}

const STORED_AS = "belfry.session";

function stored(): Session | undefined {
  try {
    return JSON.parse(localStorage.getItem(STORED_AS) ?? "");
  } catch {
    return undefined;
  }
}

/** Kept out of cookies, so that no other site can have the browser send it. */
export const session = new Observable(stored());

export function setSession(next: Session | undefined): void {
  session.set(next);
  try {
    if (next) localStorage.setItem(STORED_AS, JSON.stringify(next));
    else localStorage.removeItem(STORED_AS);
  } catch {
    // With storage turned off, a session lasts as long as the page.
  }
}

// Signing out in one tab signs out all.
addEventListener("storage", () => session.set(stored()));
