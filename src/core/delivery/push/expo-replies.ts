import { z } from "zod";
import { jsonOf, type Reply } from "../../net/outbound.ts";
import type { Outcome } from "./topic.ts";

const verdictSchema = z.object({
  status: z.enum(["ok", "error"]),
  id: z
    .string()
    .regex(/^[ -~]{1,200}$/)
    .optional(),
  details: z.object({ error: z.string().optional() }).nullish(),
});
const ticketsSchema = z.object({ data: z.union([z.array(z.unknown()), verdictSchema]) });
const receiptsSchema = z.object({ data: z.record(z.string(), z.unknown()) });
const refusalSchema = z.object({
  errors: z.array(z.object({ code: z.string(), details: z.unknown().optional() })),
});
const projectsSchema = z.record(z.string(), z.array(z.string()));

const ADVICE: Record<string, string> = {
  UNAUTHORIZED: "; check --expo-access-token",
  InvalidCredentials: "; the app's publisher has to fix its push credentials",
  MismatchSenderId: "; the app's publisher has to fix its push credentials",
};

/** Only Expo's code is repeated: its messages quote push tokens. */
function explain(code: string): string {
  return `Expo answered ${/^\w{1,60}$|^HTTP \d+$/.test(code) ? code : "an error"}${ADVICE[code] ?? ""}`;
}

/** A ticket or a receipt. */
function outcomeOf(item: unknown): Outcome {
  const verdict = verdictSchema.safeParse(item).data;
  if (!verdict) return { kind: "failed", reason: "Expo's reply makes no sense" };
  if (verdict.status === "ok") return { kind: "accepted", ticket: verdict.id };
  const code = verdict.details?.error ?? "an error";
  if (code === "DeviceNotRegistered") return { kind: "unreachable" };
  return {
    kind: "failed",
    reason: explain(code),
    recipient: true,
    perhapsAll: code in ADVICE,
    tooBig: code === "MessageTooBig",
  };
}

/** One outcome for each of `count` messages, or undefined when the reply is not that. */
export function readTickets(reply: Reply, count: number): Outcome[] | undefined {
  const data = reply.status === 200 ? ticketsSchema.safeParse(jsonOf(reply)).data?.data : undefined;
  const tickets = data && [data].flat();
  return tickets?.length === count ? tickets.map(outcomeOf) : undefined;
}

export function readReceipts(reply: Reply): Map<string, Outcome> | undefined {
  const data =
    reply.status === 200 ? receiptsSchema.safeParse(jsonOf(reply)).data?.data : undefined;
  if (!data) return undefined;
  const readable = Object.entries(data).filter(([, item]) => verdictSchema.safeParse(item).success);
  return new Map(readable.map(([id, item]) => [id, outcomeOf(item)]));
}

export interface Refusal {
  reason: string;
  cause: "throttled" | "content" | "service";
  /** The tokens of each project, when the batch mixed several. */
  projects: string[][] | undefined;
}

/** Why a whole request failed. */
export function readRefusal(reply: Reply): Refusal {
  const error = refusalSchema.safeParse(jsonOf(reply)).data?.errors[0];
  const code = error?.code ?? `HTTP ${reply.status}`;
  const mixed = code === "PUSH_TOO_MANY_EXPERIENCE_IDS";
  const projects = mixed ? projectsSchema.safeParse(error?.details).data : undefined;
  return {
    reason: reply.status === 200 && !error ? "Expo's reply makes no sense" : explain(code),
    cause: causeOf(reply.status, code),
    projects: projects && Object.values(projects),
  };
}

function causeOf(status: number, code: string): Refusal["cause"] {
  if (status === 429 || code === "TOO_MANY_REQUESTS") return "throttled";
  // Push security is set per project, so one stranger's token can bring a 401 on a whole batch.
  const aboutContent =
    [400, 401, 403, 413, 422].includes(status) || code.startsWith("PUSH_TOO_MANY");
  return aboutContent ? "content" : "service";
}
