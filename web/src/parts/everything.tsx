// A withdrawal takes all there is only if its user says so. An empty amount never means that.
import type { JSX } from "preact";
import { Choices, type Values } from "./forms.tsx";

export function Everything({ label }: { label: string }): JSX.Element {
  return <Choices label="Or" name="everything" options={{ yes: label }} />;
}

export function requireOneAmount({ amount, everything }: Values): void {
  if (amount && everything) throw new Error("Give an amount or tick “Everything”, but not both.");
  if (!amount && !everything) throw new Error("Give an amount, or tick “Everything”.");
}
