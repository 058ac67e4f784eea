// Who is asking for checks, and how much of them they may know.
import type { FastifyRequest } from "fastify";
import { callerIfAny, hasScope } from "../../core/accounts/index.ts";
import type { Check } from "../../core/protection/check.ts";
import type { Party } from "../../core/protection/scope.ts";

export const READ = { role: "viewer", scope: "vaults:read", vital: true, ownerless: true } as const;

export interface Reader extends Party {
  actor: string;
  readsWallets: boolean;
}

/** A tower that only serves the Rewind app needs no account, and its operator can still run a drill. */
const SHELL: Reader = { workspaceId: 0, visibility: "all", actor: "the shell", readsWallets: true };

export function readerOf(request: FastifyRequest): Reader {
  const caller = callerIfAny(request);
  return caller ? { ...caller, readsWallets: hasScope(caller, "wallets:read") } : SHELL;
}

export const isHiddenFrom = ({ readsWallets }: Reader, about: string): boolean =>
  !readsWallets && about.startsWith("wallet:");

/** A key that may not read wallets learns of their checks, but not which wallets they are. */
export function shownTo(reader: Reader, checks: Check[]): Check[] {
  return checks.map((check) =>
    isHiddenFrom(reader, check.about) ? { ...check, about: "wallets", subject: "A wallet" } : check,
  );
}
