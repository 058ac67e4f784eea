import { MINUTE, type Millis } from "../../lib/clock.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";

/** Lets a command that has the tower's secret act as its owner, for a minute. */
export function shellToken(secret: Secret, now: Millis): string {
  return `shell.${now}.${secret.sign("shell", String(now))}`;
}

export function isShellToken(secret: Secret, token: string, now: Millis): boolean {
  const madeAt = Number(/^shell\.(\d+)\./.exec(token)?.[1]);
  return Math.abs(now - madeAt) < MINUTE && isSameSecret(token, shellToken(secret, madeAt));
}
