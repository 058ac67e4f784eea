const BYTE_ORDER_MARKS: Record<string, string> = { "255 254": "utf-16le", "254 255": "utf-16be" };

/** UTF-16 too, which is what PowerShell saves a command's output in. */
export function decodeText(bytes: Uint8Array): string {
  return new TextDecoder(BYTE_ORDER_MARKS[`${bytes[0]} ${bytes[1]}`]).decode(bytes);
}

export async function textOf(file: Blob): Promise<string> {
  return decodeText(new Uint8Array(await file.arrayBuffer()));
}
