import { z } from "zod";

/**
 * What a check asks, the gravest first: whether nothing is happening to the coins, whether a spend
 * would be seen, whether its alert would be heard, whether the coins are there at all, whether a
 * rescue would answer it, and whether the tower's own data and fee coins are kept safe.
 */
export const QUESTIONS = ["quiet", "seen", "heard", "there", "answered", "kept"] as const;
export const STATES = ["failed", "warning", "ok"] as const;

export type Question = (typeof QUESTIONS)[number];

export const checkView = z.object({
  subject: z.string().describe("What was checked, in words"),
  about: z.string().describe("The same for programs, such as `vault:12` or `network:bitcoin`"),
  question: z.enum(QUESTIONS),
  state: z.enum(STATES).describe("What is not known is a `warning`, and never `ok`"),
  reason: z.string(),
  remedy: z.string().nullable().describe("How to mend it"),
  page: z.string().nullable().describe("The dashboard's page for it"),
  took: z.int().optional().describe("In a drill: milliseconds"),
});

export type CheckView = z.infer<typeof checkView>;

export interface Check extends CheckView {
  /** Whose it is. Null for the tower, and for what phones have registered. */
  workspaceId: number | null;
  /** Tells apart the checks that ask one question about one thing. */
  topic?: string;
  /** For the verdict and for a badge, where the question's usual words would not do. */
  headline?: string;
  label?: string;
  /** Set when coins have been lost, which outranks everything. */
  isLoss?: boolean;
  /** Set when an alert or a warning of its own tells the channels. */
  isToldElsewhere?: boolean;
  /** Set on a warning that only says that there is no recent evidence. It ends no failure. */
  isUnknown?: boolean;
  /** Set when the tower's own work is about to bring that evidence. No source has failed to answer. */
  isUnderWay?: boolean;
  /** Set while an alert of it is open for this party. */
  awaitsAnswer?: boolean;
  /** Set when it is another workspace's to mend. */
  isOthers?: boolean;
}

type Extras = Partial<Omit<Check, "question" | "state" | "reason" | "remedy">>;

type Fault = (question: Question, reason: string, remedy: string, more?: Extras) => Check;

export interface Checker {
  ok(question: Question, reason: string, more?: Extras): Check;
  warning: Fault;
  failed: Fault;
}

/** Makes the checks of one thing. */
export function checker(thing: Pick<Check, "subject" | "about" | "workspaceId" | "page">): Checker {
  const fault =
    (state: Check["state"]): Fault =>
    (question, reason, remedy, more) => ({ ...thing, question, state, reason, remedy, ...more });
  return {
    ok: (question, reason, more) => ({
      ...thing,
      question,
      state: "ok",
      reason,
      remedy: null,
      ...more,
    }),
    warning: fault("warning"),
    failed: fault("failed"),
  };
}

/** Sorts the gravest first. */
export function byGravity(a: Check, b: Check): number {
  return (
    STATES.indexOf(a.state) - STATES.indexOf(b.state) ||
    Number(a.isOthers ?? false) - Number(b.isOthers ?? false) ||
    Number(b.isLoss ?? false) - Number(a.isLoss ?? false) ||
    QUESTIONS.indexOf(a.question) - QUESTIONS.indexOf(b.question)
  );
}
