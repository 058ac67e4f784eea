import { Client } from "./api.ts";

/** Every operation in the tower's OpenAPI document. */
export async function operationsOf(world) {
  const { paths } = await new Client(world).get("openapi.json?operator=true");
  return Object.entries(paths).flatMap(([path, operations]) =>
    Object.entries(operations).map(([verb, operation]) => {
      const method = verb.toUpperCase();
      const { "x-access": access, "x-service": service = "Belfry" } = operation;
      return { method, path, name: `${method} ${path}`, access, service };
    }),
  );
}
