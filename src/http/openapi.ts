import swagger from "@fastify/swagger";
import swaggerUi from "@fastify/swagger-ui";
import { jsonSchemaTransform } from "fastify-type-provider-zod";
import { z } from "zod";
import { VERSION } from "../base/version.ts";
import { type Access, allow } from "./access.ts";
import { oneOf } from "./fields.ts";
import type { Server } from "./server.ts";

interface Operation {
  "x-access"?: Access;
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
  const common = {
    ...operation,
    ...(requestBody && { requestBody: { ...requestBody, required } }),
    responses: { ...operation.responses, default: { $ref: "#/components/responses/Error" } },
  };
  if (access === "public") return { ...common, security: [] };
  const { role, scope } = access;
  const means = { any: "", session: ", signed in with a password" }[scope as string];
  return {
    ...common,
    description:
      `${description}\n\nRole: ${role}${means ?? `. A key's scope: \`${scope}\``}.`.trim(),
    parameters: [...(operation.parameters ?? []), WORKSPACE_HEADER],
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

/** Documents the routes that are added after this, if they say who may call them. */
export async function addOpenApi(server: Server): Promise<void> {
  await server.register(swagger, {
    hideUntagged: true,
    transform: jsonSchemaTransform,
    openapi: {
      openapi: "3.1.0",
      info: { title: "Belfry", version: VERSION, description: "A watchtower for Bitcoin vaults." },
      components: {
        responses: { Error: ERROR as never },
        securitySchemes: {
          apiKey: { type: "apiKey", in: "header", name: "X-API-Key" },
          bearer: { type: "http", scheme: "bearer", description: "A session's token, or a key." },
        },
      },
    },
  });
  const document = (withOperator: boolean): object =>
    publish(server.swagger() as unknown as Document, withOperator);
  await server.register(swaggerUi, {
    routePrefix: "/api/docs",
    transformSpecification: () => document(false),
    transformSpecificationClone: false,
    staticCSP:
      "default-src 'none'; script-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; connect-src 'self'; frame-ancestors 'none'",
    validatorUrl: false,
    uiConfig: { layout: "BaseLayout", docExpansion: "list" },
    theme: { title: "Belfry API" },
  });
  server.get(
    "/api/openapi.json",
    allow("public", {
      tags: ["Tower"],
      summary: "This document",
      querystring: z.object({
        operator: oneOf(["true", "false", "1", "0"])
          .default("false")
          .describe("Whether to include the routes that only the tower's owner may call"),
      }),
    }),
    async ({ query }) => document(["true", "1"].includes(query.operator)),
  );
}
