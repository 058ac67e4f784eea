import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { claim } from "./api.ts";
import { eventually } from "./clock.ts";
import { gather, scriptOf } from "./guarded.ts";
import { programStage, runToEnd } from "./program.ts";
import { spend } from "./regtest.js";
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

/** The words of the command that a sheet gives, with its `<placeholders>` filled in as a reader would. */
export function commandOnSheet({ instructions }, values) {
  const [line] = /belfry wallet recover .*/.exec(instructions.join("\n"));
  const filled = Object.entries(values).reduce((text, [from, to]) => text.replace(from, to), line);
  return filled
    .split(" ")
    .slice(1)
    .map((word) => word.replace(/^'(.*)'$/, "$1"));
}

/** Has the node pay each address a million sats. */
export async function endow(node, addresses) {
  const { tx } = spend(await node.coin());
  tx.outs[0].value -= BigInt(addresses.length) * 1_000_000n;
  for (const address of addresses) tx.addOutput(scriptOf(address), 1_000_000n);
  await node.mineOnly([{ raw: Buffer.from(tx.toBuffer()) }]);
}

/** A node runs one scan at a time, and a tower on it may be running its own. */
export function scanned(node, descriptor) {
  return eventually(async () => {
    const { result, error } = await node.attempt("scantxoutset", "start", [descriptor]);
    if (error && !error.message.includes("in progress")) throw new Error(error.message);
    return result;
  });
}

export async function received(node, { script }) {
  const { total_amount } = await scanned(node, `raw(${script.toString("hex")})`);
  return Math.round(total_amount * 1e8);
}
