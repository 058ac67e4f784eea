/** One result of a check-up. A `warning` makes alerts later; a `problem` can stop them. */
export interface Finding {
  level: "ok" | "warning" | "problem";
  /** Unless all is well, it also says what to do. */
  text: string;
}

export interface Checkup {
  subject: string;
  findings: Finding[];
}
