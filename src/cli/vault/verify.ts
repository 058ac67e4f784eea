import { cautionsOf, verifyStore } from "../../lib/planner/index.ts";
import { counted } from "../../lib/text.ts";
import { describeTerms } from "./describe.ts";
import { openStore } from "./inputs.ts";
import { progressBar, warn } from "./terminal.ts";

export async function verify(path: string | undefined): Promise<void> {
  const store = await openStore(path);
  await verifyStore(store, progressBar());
  const count = counted(store.tree.steps.length - 1, "transaction");
  const sound =
    "Every witness is valid, no sat is unaccounted for, and every coin has a way to cold.";
  if (!("terms" in store))
    return console.log(`The ${count} after the funding hang together. ${sound}`);
  console.log(
    `${await describeTerms(store)}\n\nThe store holds exactly the ${count} that these terms call for. ${sound}`,
  );
  if (store.terms.covenant === "keys")
    console.log("No file can show that an ephemeral key was deleted.");
  warn(...cautionsOf(store));
}
