import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { claim } from "./api.ts";
import { eventually } from "./clock.ts";
import { gather } from "./guarded.ts";
import { programStage, runToEnd } from "./program.ts";
import { tempFolder } from "./stage.ts";

/** The built program with the co-signer on, its team, and `belfry wallet` in a folder of its own. */
export async function cosigningProgram(source, more = [], env = {}) {
  const stage = await programStage();
  const flags = [
    ...stage.base,
    "--source",
    source,
    "--cosigner",
    "--open-signup",
    "--rate-limit",
    "0",
    ...more,
  ];
  const [cwd, world] = [tempFolder(), { until: (check) => eventually(check) }];
  async function serve() {
    world.run = await stage.serve(flags, { env });
    world.url = world.run.url;
  }
  await serve();
  const owner = await claim(world, (await world.run.printed(/http\S+#setup=\w+/))[0]);
  const attempt = (...args) =>
    runToEnd(["wallet", ...args], { cwd, env: { BELFRY_DB_FOLDER: stage.folder, ...env } });
  return Object.assign(world, await gather(world, owner), {
    cwd,
    serve,
    attempt,
    another: () => stage.serve(flags, { env }),
    write: (name, content) => writeFileSync(join(cwd, name), content),
    /** A command that has to succeed. Returns what it printed. */
    async command(...args) {
      const { code, stdout, stderr } = await attempt(...args);
      if (code !== 0) throw new Error(`belfry wallet ${args[0]} failed: ${stderr}`);
      return stdout.trim();
    },
  });
}
