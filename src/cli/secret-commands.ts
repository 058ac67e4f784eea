import type { Command } from "commander";
import { readData } from "./places.ts";

export function addSecretCommands(program: Command): void {
  program
    .command("secret")
    .description("work with the tower's secret key")
    .command("rotate")
    .description("change the secret key, and encrypt everything anew; stop the tower first")
    .addHelpText(
      "after",
      "\nIf the key is in BELFRY_SECRET_KEY, give the new one in BELFRY_NEW_SECRET_KEY.",
    )
    .allowExcessArguments(false)
    .action(async () => {
      const { rotate } = await import("./secret.ts");
      await rotate(readData(program, process.env), process.env.BELFRY_NEW_SECRET_KEY);
    });
}
