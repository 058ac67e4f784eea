// How a signature reaches the tower: as JSON, or as the signer's own file.
import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { bodyOf, expecting } from "../../../core/http/fields.ts";
import type { Server } from "../../../core/http/server.ts";
import { isPsbt } from "../../../lib/bitcoin/psbt.ts";
import { decodeText } from "../../../lib/text.ts";

const given = z.string(expecting("a string")).min(1, "must not be empty").optional();

export const signatureBody = bodyOf({
  psbt: given.describe(
    "In base64 or hex. Or send the file itself as the body, as application/octet-stream",
  ),
  signature: given.describe("For a Safe: of its `typedData`, in hex"),
}).refine((body) => Object.keys(body).length === 1, "must have either psbt or signature");

export const signatureIn = ({ psbt, signature }: z.infer<typeof signatureBody>): string =>
  (psbt ?? signature) as string;

/** Reads a PSBT file as the JSON body that it stands for. Some signers save theirs as text. */
async function psbtFileBody(_: FastifyRequest, file: Buffer): Promise<{ psbt: string }> {
  // A transaction begins with its version, in four bytes.
  if (/^0[123]000000/.test(file.toString("hex", 0, 4))) return { psbt: file.toString("hex") };
  return { psbt: isPsbt(file) ? file.toString("base64") : decodeText(file).trim() };
}

/** The routes that `add` makes also take a file as their body. */
export function takingFiles(api: Server, add: (scope: Server) => void): void {
  void api.register(async (scope: Server) => {
    scope.addContentTypeParser("application/octet-stream", { parseAs: "buffer" }, psbtFileBody);
    add(scope);
  });
}
