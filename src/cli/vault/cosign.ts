import { SetupError } from "../../lib/errors.ts";
import {
  type CosignRequest,
  cautionsOf,
  checkMainnet,
  cosign,
  EphemeralKey,
  FILES,
  readRequest,
} from "../../lib/planner/index.ts";
import { describeTerms } from "./describe.ts";
import { DICE_QUESTION } from "./init.ts";
import { folder, readFile } from "./inputs.ts";
import { isYes, progressBar, warn, withPrompts } from "./terminal.ts";

type Flags = Partial<Record<"dice" | "allowMainnet" | "yes", true>>;
type Ask = (question: string) => Promise<string>;

/** Asks again after a wrong path or file, because exiting would lose the ephemeral key. */
async function awaitRequest(ask: Ask, key: EphemeralKey): Promise<CosignRequest> {
  for (;;) {
    const path = await ask(`Where is the request? [${FILES.request}]`);
    try {
      return await readRequest(readFile(path || FILES.request), key);
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      console.error(error.message);
    }
  }
}

async function sign(ask: Ask, key: EphemeralKey, { allowMainnet, yes }: Flags): Promise<void> {
  console.log(
    `Leave this running. On the other machine, add this to \`belfry vault init\`:\n  --cosigner ${key.publicKey}`,
  );
  const request = await awaitRequest(ask, key);
  checkMainnet(request.terms.network, allowMainnet);
  console.log(await describeTerms(request));
  warn(
    ...cautionsOf(request),
    ...(request.burns ? ["It has burns, which destroy the coins."] : []),
  );
  if (!yes && !isYes(await ask("Are these your wallets and your terms? [y/N]")))
    throw new SetupError("Nothing was signed.");
  folder.write(FILES.reply, await cosign(request, key, progressBar()));
  console.log(`This machine has signed, and wiped its key. Take ${FILES.reply} back.`);
}

export async function cosignCommand(flags: Flags): Promise<void> {
  if (folder.has(FILES.reply))
    throw new SetupError(`This folder has a ${FILES.reply} already. Make a new folder.`);
  await withPrompts(async (ask) => {
    const key = new EphemeralKey(flags.dice && (await ask(DICE_QUESTION)));
    await sign(ask, key, flags).finally(() => key.wipe());
  });
}
