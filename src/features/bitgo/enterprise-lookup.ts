import type { FastifyRequest } from "fastify";
import { callerOf, type Me } from "../../core/accounts/index.ts";
import { OwnApi } from "../../core/http/own-api.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { notFound } from "./errors.ts";
import { numberOf } from "./ids.ts";

/** The way to the tower's routes, if the enterprise that a request names is the caller's. */
export async function enterpriseApi(request: FastifyRequest, given?: string): Promise<OwnApi> {
  const own = new OwnApi(request);
  const id = given === undefined ? undefined : numberOf("enterprise", given);
  if (id === undefined || id === callerOf(request).workspaceId) return own;
  if (!(await own.get<Me>("me")).workspaces.some((one) => one.id === id))
    throw notFound("enterprise");
  throw new Refusal(403, "A token works in one enterprise, and this one is for another of yours.");
}
