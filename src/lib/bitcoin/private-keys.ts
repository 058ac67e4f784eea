const PRIVATE = /\b([xyztuv]prv\w{100,}|[59KLc][1-9A-HJ-NP-Za-km-z]{50,51})\b/i;

/** An extended private key, or one in WIF. */
export function holdsPrivateKey(text: string): boolean {
  return PRIVATE.test(text);
}

/** Everything in a text that has the shape of one. */
export function privateKeysIn(text: string): string[] {
  return text.match(new RegExp(PRIVATE, "gi")) ?? [];
}
