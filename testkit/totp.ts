import { TOTP } from "otpauth";
import { PASSWORD } from "./api.ts";

const PERIOD = 30_000;

/**
 * Turns TOTP on for a signed-in client. Returns a function that gives a code not used before. It
 * moves a test clock on when it has to. On the real clock, there are two codes in each 30 s.
 */
export async function turnOnTotp(client, clock = undefined) {
  const { secret } = await client.post("auth/totp", { password: PASSWORD });
  let last = 0;
  function next() {
    const step = () => Math.floor((clock ?? Date).now() / PERIOD);
    if (clock && last > step()) clock.advance(PERIOD);
    last = Math.max(last + 1, step() - 1);
    return new TOTP({ secret }).generate({ timestamp: last * PERIOD });
  }
  // The earliest code is refused if its period ends on the way.
  const { status } = await client.call("POST", "auth/totp/confirm", { totp: next() });
  if (status !== 200) await client.post("auth/totp/confirm", { totp: next() });
  return next;
}
