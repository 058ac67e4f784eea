import { Refusal } from "../../../core/http/refusal.ts";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";
import { type Labels, labelsAmong, recordsIn } from "../../../lib/bitcoin/exports/labels.ts";
import { decodeText } from "../../../lib/text.ts";

export function readLabelFile(bytes: Uint8Array): Labels {
  try {
    const records = recordsIn(decodeText(Buffer.from(bytes)));
    if (records.length === 0) throw new MalformedError("it is empty. Send the file itself");
    return labelsAmong(records);
  } catch (error) {
    throw error instanceof MalformedError ? new Refusal(400, `body: ${error.message}`) : error;
  }
}

export const READ_LABEL_FILE = { url: import.meta.url, work: readLabelFile };
