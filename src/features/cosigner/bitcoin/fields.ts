import { Refusal } from "../../../core/http/refusal.ts";
import { MalformedError } from "../../../lib/bitcoin/bytes.ts";

export async function parseField<T>(field: string, read: () => T | Promise<T>): Promise<T> {
  try {
    return await read();
  } catch (error) {
    throw error instanceof MalformedError ? new Refusal(400, `${field}: ${error.message}`) : error;
  }
}
