/** Text as a database can hold it: no NUL, and no half of a surrogate pair. */
export function storable(text: string): string {
  return text.toWellFormed().replaceAll("\0", "\uFFFD");
}

/** Someone else's words, fit to stand among ours: on one line, in reading order, and short. */
export function oneLine(text: string, longest = 80): string {
  const plain = text.toWellFormed().replace(/[\p{Cc}\p{Bidi_Control}\s]+/gu, " ");
  const characters = [...plain.trim()];
  return characters.slice(0, longest).join("") + (characters.length > longest ? "…" : "");
}
