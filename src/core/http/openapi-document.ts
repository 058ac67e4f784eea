// Runs on a thread: putting the document together would hold up alerts for half a second.
import swagger from "@fastify/swagger";
import Fastify, { type RouteOptions } from "fastify";
import { stringify } from "yaml";
import type { Access } from "./access.ts";

/** A route whose schema is plain JSON Schema. */
export type DescribedRoute = Pick<RouteOptions, "method" | "url" | "schema">;

export interface DocumentTexts {
  json: string;
  yaml: string;
  /** With the routes that only the tower's owner may call. */
  operatorJson: string;
}

interface Operation {
  "x-access"?: Access;
  "x-service"?: string;
  description?: string;
  parameters?: object[];
  requestBody?: { content: Record<string, { schema: { required?: string[] } }> };
  responses: object;
}

interface Document {
  paths: Record<string, Record<string, Operation>>;
}

const ERROR = {
  description: "A refusal. `code` is for programs, and stays the same.",
  content: {
    "application/json": {
      schema: {
        type: "object",
        required: ["error"],
        properties: Object.fromEntries(
          ["error", "code", "requestId"].map((name) => [name, { type: "string" }]),
        ),
      },
    },
  },
};

const WORKSPACE_HEADER = {
  name: "X-Workspace-Id",
  in: "header",
  description: "The workspace to act in. By default it is the account's own, or the key's.",
  schema: { type: "integer" },
};

function complete(operation: Operation): object {
  const { "x-access": access = "public", description = "", requestBody } = operation;
  const required = requestBody?.content["application/json"]?.schema.required !== undefined;
  const service = operation["x-service"];
  const refusal = service
    ? { description: `A refusal, in ${service}'s own shape.` }
    : { $ref: "#/components/responses/Error" };
  const common = {
    ...operation,
    ...(requestBody && { requestBody: { ...requestBody, required } }),
    responses: { ...operation.responses, default: refusal },
  };
  if (access === "public") return { ...common, security: [] };
  const { role, scope } = access;
  const means = { any: "", session: ", signed in with a password" }[scope as string];
  return {
    ...common,
    description:
      `${description}\n\nRole: ${role}${means ?? `. A key's scope: \`${scope}\``}.`.trim(),
    parameters: [
      ...(operation.parameters ?? []),
      service ? { ...WORKSPACE_HEADER, schema: { type: "string" } } : WORKSPACE_HEADER,
    ],
    security: [{ bearer: [] }, ...(scope === "session" ? [] : [{ apiKey: [] }])],
  };
}

function publish(document: Document, withOperator: boolean): object {
  const paths = Object.entries(document.paths).flatMap(([path, operations]) => {
    const shown = Object.entries(operations)
      .filter(([, { "x-access": access }]) => {
        return withOperator || typeof access !== "object" || access.role !== "owner";
      })
      .map(([method, operation]) => [method, complete(operation)]);
    return shown.length > 0 ? [[path, Object.fromEntries(shown)]] : [];
  });
  return { ...document, paths: Object.fromEntries(paths) };
}

export async function writeDocument(input: {
  openapi: string;
  version: string;
  routes: DescribedRoute[];
}): Promise<DocumentTexts> {
  // The plugin reads routes from a server, so they are added to one that never listens.
  const server = Fastify({ exposeHeadRoutes: false });
  server.setValidatorCompiler(() => () => true);
  server.setSerializerCompiler(() => String);
  const { openapi, version, routes } = input;
  await server.register(swagger, {
    hideUntagged: true,
    openapi: {
      openapi,
      info: { title: "Belfry", version, description: "A watchtower for Bitcoin vaults." },
      components: {
        responses: { Error: ERROR as never },
        securitySchemes: {
          apiKey: { type: "apiKey", in: "header", name: "X-API-Key" },
          bearer: { type: "http", scheme: "bearer", description: "A session's token, or a key." },
        },
      },
    },
  });
  for (const route of routes) server.route({ ...route, handler() {} });
  await server.ready();
  const document = server.swagger() as unknown as Document;
  return {
    json: JSON.stringify(publish(document, false)),
    yaml: stringify(publish(document, false)),
    operatorJson: JSON.stringify(publish(document, true)),
  };
}

export const WRITE_DOCUMENT = { url: import.meta.url, work: writeDocument };
