import { z } from "zod";
import type { Server } from "./server.ts";

export const fileBody = z.unknown().meta({ type: "string", format: "binary" });

/** Clients label a file in many ways, so these routes get its bytes, whatever its type. */
export function addFileRoutes(api: Server, add: (uploads: Server) => void): void {
  void api.register(async (uploads: Server) => {
    uploads.removeAllContentTypeParsers();
    uploads.addContentTypeParser(
      "*",
      { parseAs: "buffer" },
      async (_: unknown, body: Buffer) => body,
    );
    add(uploads);
  });
}
