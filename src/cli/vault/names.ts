import { isHash } from "../../lib/bitcoin/bytes.ts";
import { SetupError } from "../../lib/errors.ts";
import { oneLine } from "../../lib/text.ts";

/** Things go by their whole names, or by as much of the end as tells those at hand apart. */
export function endingIn<Thing extends { name: string }>(things: Thing[], ending: string): Thing[] {
  return things.filter(({ name }) => `/${name}`.endsWith(`/${ending}`));
}

export function unknown(name: string): SetupError {
  const what = isHash(name) ? `with the txid ${name}` : `named "${oneLine(name)}"`;
  return new SetupError(
    `This vault has nothing ${what} at hand. \`belfry vault info\` says what can be done, and --json lists every name.`,
  );
}

export const tidyName = (name: string): string => name.trim().toLowerCase();
