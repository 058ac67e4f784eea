const PRIVATE = /\b([xyztuv]prv\w{100,}|[59KLc][1-9A-HJ-NP-Za-km-z]{50,51})\b/i;

/** An extended private key, or one in WIF. */
export function holdsPrivateKey(text: string): boolean {
  return PRIVATE.test(text);
}
