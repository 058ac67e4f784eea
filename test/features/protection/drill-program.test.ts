import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { newRescuable } from "../../../src/demo/index.ts";
import { claim } from "../../../testkit/api.ts";
import { eventually } from "../../../testkit/clock.ts";
import { launch, programStage, runToEnd } from "../../../testkit/program.ts";
import { withBadSignatures } from "../../../testkit/protection.ts";
import { Hook } from "../../../testkit/services.ts";
import { started, tempFolder } from "../../../testkit/stage.ts";

async function served() {
  const [stage, hook] = [await programStage(), await started(new Hook())];
  const run = await stage.serve([
    ...stage.flags,
    "--notify",
    hook.target,
    "--backup-folder",
    tempFolder(),
  ]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await run.printed(/Watching regtest/);
  await run.printed(/Saved and verified a backup/);
  const at = ["--db-folder", stage.folder];
  return { ...stage, hook, owner, at, belfry: (...args) => runToEnd([...args, ...at]) };
}

test("belfry drill passes, waits for a person, and fails with a check", async () => {
  const { chain, hook, owner, at, belfry } = await served();
  const vault = chain.newVault();
  chain.mine([vault.commitment]);
  await owner.watch(vault);
  const waiting = launch(["drill", "--wait", ...at]);
  await waiting.printed(/Waiting for someone/);
  await fetch(hook.messages[0].link, { method: "POST" });
  expect(await waiting.ended).toBe(0);
  expect(waiting.stdout).toMatch(
    /ok +Channel 1 .* \(\d+ ms\)\n[\s\S]*ok +A person[\s\S]*The drill passed\./,
  );
  expect((await belfry("status")).stdout).toMatch(/You are protected\.[\s\S]*ok +Vault “Savings”/);

  hook.fault = "refuse";
  const { code, stdout } = await belfry("drill", "--json");
  expect(code).toBe(1);
  expect(JSON.parse(stdout).checks).toContainEqual(
    expect.objectContaining({
      subject: expect.stringMatching(/^Channel 1/),
      state: "failed",
      remedy: expect.any(String),
    }),
  );
  expect((await belfry("drill", "--wait", "soon")).stderr).toContain("a number of minutes");
});

test("belfry rescue says what would not work, and stands down, resumes and sends", async () => {
  const { chain, folder, owner, belfry } = await served();
  const [bad, good] = [1, 2].map(() => newRescuable(chain, { rates: [1, 2000] }));
  const add = (name, file) => {
    writeFileSync(join(folder, name), file);
    return belfry("rescue", "add", join(folder, name), "--name", name);
  };
  expect((await add("Bad", withBadSignatures(bad.file))).stdout).toMatch(
    /IT WOULD NOT WORK[\s\S]*signature/,
  );
  expect((await add("Savings", good.file)).stdout).toMatch(
    /Ceiling +2,000 sat\/vB[\s\S]*If you open this vault yourself/,
  );

  chain.mine([good.commitment, good.trigger]);
  await eventually(async () => (await owner.get("vault-alerts")).count === 1);
  expect((await belfry("rescue", "stand-down", "savings")).stdout).toContain(": stood-down");
  expect((await owner.get("vault-alerts?status=open")).count).toBe(0);
  expect((await belfry("rescue", "resume", "2")).stdout).toContain(": waiting");
  expect((await belfry("rescue", "send", "Savings")).code).toBe(0);
  await eventually(() => chain.mempool.size === 1);
  expect((await belfry("rescue", "send", "Other")).stderr).toContain("You have no rescue “Other”");
});

test("a tower that has only a phone and --notify needs no account for a drill", async () => {
  const [{ chain, phone, folder, flags, serve }, hook] = [
    await programStage(),
    await started(new Hook()),
  ];
  const run = await serve([...flags, "--notify", hook.target, "--backup-folder", tempFolder()]);
  await run.printed(/Saved and verified a backup/);
  await run.printed(/Watching regtest/);
  const vault = chain.newVault();
  chain.mine([vault.commitment]);
  await phone.watch(vault);
  const { code, stdout } = await runToEnd(["drill", "--phones", "--db-folder", folder]);
  expect([code, stdout]).toEqual([
    0,
    expect.stringMatching(/ok +Phone 1[\s\S]*The drill passed\.\n$/),
  ]);
  expect([hook.types, phone.pushes.length]).toEqual([["protection.drill"], 1]);
  expect((await fetch(`${run.url}/api/drills`, { method: "POST" })).status).toBe(401);
});

test("belfry rescue budget changes an anchored rescue's, and refuses one with no anchor", async () => {
  const { chain, folder, owner, belfry } = await served();
  const kinds = { Anchored: { anchored: true, rates: [0] }, Plain: { rates: [1, 2000] } };
  for (const [name, kind] of Object.entries(kinds)) {
    writeFileSync(join(folder, name), newRescuable(chain, kind).file);
    await belfry("rescue", "add", join(folder, name), "--name", name);
  }
  expect((await belfry("rescue", "budget", "Anchored", "54321")).code).toBe(0);
  expect((await owner.get("rescues/1")).budget).toBe("54321");
  expect((await belfry("rescue", "budget", "Plain", "54321")).stderr).toContain("has no anchor");
});

test("--drill-every takes a number of days, and sends a drill unasked", async () => {
  const [{ flags, serve }, hook] = [await programStage(), await started(new Hook())];
  expect((await runToEnd([...flags, "--drill-every", "weekly"])).stderr).toContain(
    "a number of days",
  );
  await serve([...flags, "--notify", hook.target, "--drill-every", "0.00001"]);
  await eventually(() => hook.types.includes("protection.drill"));
  expect(hook.messages[0].text).toContain("started by --drill-every");
});
