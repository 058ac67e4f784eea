import { type DestinationStream, type Logger, pino } from "pino";

export type Log = Logger;

const LEVELS = ["trace", "debug", "info", "warn", "error", "silent"];

// No log call is given a secret. This is the second fence, for text that outsiders wrote.
const PUSH_TOKEN = /Expo(nent)?PushToken\[[^\]"\\]*\]/g;
const URL_CREDENTIALS = /(:\/\/)[^/\s"\\@]+@/g;

export function withoutSecrets(text: string): string {
  return text.replace(PUSH_TOKEN, "[push token]").replace(URL_CREDENTIALS, "$1");
}

/** A JSON logger. An unknown level means `info`, as in Rewind Watchtower. */
export function createLog(level: string | undefined, destination: DestinationStream): Log {
  const wanted = level?.trim().toLowerCase() ?? "";
  return pino(
    {
      level: LEVELS.includes(wanted) ? wanted : "info",
      base: null,
      timestamp: pino.stdTimeFunctions.isoTime,
      formatters: { level: (label) => ({ level: label }) },
      hooks: { streamWrite: withoutSecrets },
    },
    destination,
  );
}
