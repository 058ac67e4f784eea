const UNITS = [
  [86_400_000, "d"],
  [3_600_000, "h"],
  [60_000, "min"],
  [1000, "s"],
] as const;

/** The length of a rule's window or of a delay, with nothing rounded: "3 days 12 hours". */
export function duration(millis: number): string {
  const counts = {
    day: Math.floor(millis / 86_400_000),
    hour: Math.floor(millis / 3_600_000) % 24,
    minute: Math.floor(millis / 60_000) % 60,
    second: (millis % 60_000) / 1000,
  };
  const parts = Object.entries(counts).filter(([, count]) => count > 0);
  return parts.map(([unit, count]) => counted(count, unit)).join(" ") || "0 seconds";
}

/** For estimates and measurements. */
export function roughly(millis: number): string {
  const [size, unit] = UNITS.find(([least]) => millis >= least) ?? [1, "ms"];
  const amount = millis / size;
  return `${amount < 10 ? Number(amount.toFixed(1)) : Math.round(amount)} ${unit}`;
}

export function moment(at: number): string {
  const date = new Date(at);
  const year = date.getFullYear() === new Date().getFullYear() ? undefined : "numeric";
  const time = { hour: "numeric", minute: "2-digit", second: "2-digit" } as const;
  return date.toLocaleString(undefined, { year, month: "short", day: "numeric", ...time });
}

export function timeOfDay(at: number): string {
  return new Date(at).toLocaleTimeString(undefined, { timeStyle: "short" });
}

export function counted(count: number, noun: string): string {
  return `${count.toLocaleString()} ${noun}${count === 1 ? "" : "s"}`;
}

/** What a person typed or pasted as a list. */
export function wordsOf(text: string | undefined): string[] | undefined {
  return text?.split(/[\s,]+/).filter(Boolean);
}

/** Base units as a decimal, exactly. */
export function decimal(units: string | bigint, decimals: number): string {
  const [, sign, all = ""] = /^(-?)(\d+)$/.exec(String(units)) ?? [];
  const digits = all.padStart(decimals + 1, "0");
  const point = digits.length - decimals;
  const fraction = digits.slice(point).replace(/0+$/, "");
  return `${sign}${digits.slice(0, point)}${fraction && `.${fraction}`}`;
}

/** The reverse, for what a person typed. */
export function unitsOf(typed: string, decimals: number): string {
  const [, whole = "", fraction = ""] = /^(\d*)(?:\.(\d*))?$/.exec(typed.trim()) ?? [];
  if (whole + fraction !== "" && fraction.length <= decimals)
    return String(BigInt(whole + fraction.padEnd(decimals, "0")));
  throw new Error(`Write the amount as 1.5, with at most ${decimals} decimals.`);
}

export const sats = (amount: string | number): string => counted(Number(amount), "sat");
