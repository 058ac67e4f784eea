import { type Caller, seen } from "../../core/accounts/index.ts";
import { type Endpoint, findEndpoint } from "../../core/delivery/endpoints.ts";
import { Refusal } from "../../core/http/refusal.ts";
import type { Db } from "../../core/store/store.ts";
import { mayEdit } from "./views.ts";

export const tags = ["Webhooks"];
export const READ = { role: "viewer", scope: "webhooks:read" } as const;
export const WRITE = { role: "admin", scope: "webhooks:write" } as const;

export async function visibleWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  return seen(caller, "webhook", await findEndpoint(db, id));
}

/** One that the caller may send to. For the owner, that includes those of `--notify`. */
export async function usableWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  const endpoint = await visibleWebhook(db, caller, id);
  if (endpoint.origin !== "api" || mayEdit(caller, endpoint)) return endpoint;
  const whose = endpoint.trusted ? "the tower's owner's" : "another workspace's";
  throw new Refusal(403, `This webhook is ${whose}.`);
}

export async function editableWebhook(db: Db, caller: Caller, id: number): Promise<Endpoint> {
  const endpoint = await usableWebhook(db, caller, id);
  if (endpoint.origin === "api") return endpoint;
  throw new Refusal(403, "This channel comes from --notify. Change the flag, and restart.");
}
