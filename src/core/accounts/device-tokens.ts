import { MINUTE, type Millis } from "../../lib/clock.ts";
import { isSameSecret, type Secret } from "../store/secret.ts";

export const DEVICE_PREFIX = "device.";
export const TOKEN_LIFE: Millis = 30 * MINUTE;

/** It only names the device's key, which is looked up at each use, so a revocation ends it at once. */
export interface DeviceToken {
  keyId: number;
  issuedAt: Millis;
}

export function deviceToken(secret: Secret, { keyId, issuedAt }: DeviceToken): string {
  const terms = `${keyId}.${issuedAt}`;
  return `${DEVICE_PREFIX}${terms}.${secret.sign("device", terms)}`;
}

export function readDeviceToken(
  secret: Secret,
  text: string,
  now: Millis,
): DeviceToken | undefined {
  const [, keyId = 0, issuedAt = 0] = text.split(".").map(Number);
  const token = { keyId, issuedAt };
  const genuine = isSameSecret(text, deviceToken(secret, token));
  return genuine && now < issuedAt + TOKEN_LIFE ? token : undefined;
}
