// Reads Pert's API reference where it lies, and checks replies against its schemas.
import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { z } from "zod";
import { ROOT, testWith } from "./needs.ts";

const FILE = join(ROOT, "../shared/reference/005_905c957eb288daa4.txt");
export const testWithReference = testWith("the folder ../shared/reference", existsSync(FILE));

/** Belfry's documented additions. Any other unknown field is an error, as it may be a misspelt one. */
const EXTRAS = {
  TransactionView: "belfry",
  ModelGasStationAssetConfigView: "belfry",
  BalanceSymbolBalanceView: "currency_id",
};

/** The text is indented by nothing, so a JSON object ends where it first parses. */
function objectAtStart(text) {
  for (let end = text.indexOf("\n}"); end >= 0; end = text.indexOf("\n}", end + 1)) {
    try {
      return JSON.parse(text.slice(0, end + 2));
    } catch {}
  }
  throw new Error(`No JSON at: ${text.slice(0, 80)}`);
}

function typeOf(cell) {
  const [, item] = /^Array<(.+)>$/.exec(cell) ?? [];
  if (item) return { type: "array", items: typeOf(item) };
  const [type] = /^(string|integer|number|boolean)/.exec(cell) ?? [];
  if (type) return { type };
  return /^[A-Z]\w+$/.test(cell) ? { $ref: `#/components/schemas/${cell}` } : {};
}

/** The tables at the end give each named schema's fields. A name is followed by a table or a type. */
function componentsIn(text) {
  const blocks = text.split(/^([A-Z][\w-]+)\n(?=\| Name|Type: |[A-Z]\w+\n\| Name)/m).slice(1);
  const components = {};
  for (let n = 0; n < blocks.length; n += 2) {
    const fields = [...blocks[n + 1].matchAll(/^(\w+) \|\n([^|]*)\|/gm)];
    const properties = Object.fromEntries(
      fields.map(([, name, cell]) => [name, typeOf(cell.trim())]),
    );
    const isText = blocks[n + 1].startsWith("Type: string");
    components[blocks[n]] = isText ? { type: "string" } : { type: "object", properties };
  }
  // Its table leaves this type out, but has a schema for it that nothing else uses.
  components.WalletAssetView.properties.primary_address = {
    anyOf: [typeOf("WalletAddressView"), { type: "null" }],
  };
  return components;
}

const fieldsOf = ({ properties = {} }) => Object.keys(properties).sort().join();

export function readReference() {
  const [routes, tables] = readFileSync(FILE, "utf8").split(/^Schemas\n/m);
  const components = componentsIn(tables);
  const sections = routes.split(/^(?=(?:GET|POST|PUT|DELETE) \/api\/)/m).slice(1);
  const parsed = sections.map((section) => {
    const [name, title] = section.split("\n");
    const schemas = section.split("Schema of the response body\n").slice(1).map(objectAtStart);
    const isError = (schema) => schema.properties?.code !== undefined;
    return {
      name,
      title,
      success: schemas.find((one) => !isError(one)),
      error: schemas.find(isError),
    };
  });
  const inline = parsed.flatMap(({ success }) => success ?? []);

  function strict(schema) {
    if (schema.$ref) {
      const named = components[schema.$ref.split("/").at(-1)];
      // Only a route's own copy of a schema says what is required.
      const whole = named.properties && inline.find((one) => fieldsOf(one) === fieldsOf(named));
      return strict(whole && fieldsOf(named) ? whole : named);
    }
    if (schema.anyOf) return { anyOf: schema.anyOf.map(strict) };
    if (schema.items) return { type: "array", items: strict(schema.items) };
    if (!schema.properties) return schema;
    const extra = Object.keys(EXTRAS).find(
      (name) => fieldsOf(components[name]) === fieldsOf(schema),
    );
    const properties = Object.entries(schema.properties).map(([name, one]) => [name, strict(one)]);
    if (extra) properties.push([EXTRAS[extra], {}]);
    return { ...schema, properties: Object.fromEntries(properties), additionalProperties: false };
  }

  // Every error is a `google.rpc.Status`, also where the reference gives another shape.
  const rpcStatus = z.fromJSONSchema(strict(parsed[0].error)).required();
  const withReason = rpcStatus.extend({ error: z.string(), reason: z.string() });
  const operations = parsed.map(({ name, title, success, error }) => ({
    name,
    title,
    pattern: new RegExp(`^${name.replace(/\{\w+\}/g, "[^/]+")}$`),
    success: success ? z.fromJSONSchema(strict(success)) : z.undefined(),
    error: error?.properties.code.type === "integer" ? rpcStatus : withReason,
  }));
  const succeeded = new Set();

  /** Throws unless the reply fits its operation's schema. */
  function check(method, path, { status, body }) {
    const name = `${method} ${path.split("?")[0]}`;
    const operation =
      operations.find((one) => one.name === name) ??
      operations.find((one) => one.pattern.test(name));
    if (!operation) throw new Error(`${name} is not in the reference`);
    const { error } = (status < 300 ? operation.success : operation.error).safeParse(body);
    if (error) throw new Error(`${name} (${status}): ${z.prettifyError(error)}`);
    if (status < 300) succeeded.add(operation.name);
  }
  return { operations, succeeded, check };
}
