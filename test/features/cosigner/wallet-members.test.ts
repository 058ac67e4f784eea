import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { BACKUP, handleOn, PAYEE, signPsbt, to, USER } from "../../../testkit/guarded.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { runToEnd } from "../../../testkit/program.ts";
import { cosigningProgram, endow } from "../../../testkit/wallet-commands.ts";

testWithNode(
  "a member signs from any machine as themselves, with or without a key file",
  async () => {
    const node = await startNode();
    const world = await cosigningProgram(node.source());
    const { cwd, owner, sam, attempt, command } = world;
    await world.run.printed(/Watching regtest/);
    const [userKey, backupKey] = [USER, BACKUP].map(({ origin, xpub }) => origin + xpub);
    await owner.post("guarded-wallets", {
      name: "Treasury",
      network: "regtest",
      userKey,
      backupKey,
    });
    const wallet = handleOn(world, 1);
    world.write("sheet.json", JSON.stringify(await owner.get(`${wallet.path}/recovery-sheet`)));
    world.write("user.key", USER.master.privateExtendedKey);
    await endow(node, Array(4).fill(await wallet.address()));
    await world.until(async () => (await wallet.balance()).available === "4000000");
    const { apiKey } = await sam.post("keys", { name: "laptop" });
    // This machine has no folder of the tower's.
    const afar = (env, ...args) => runToEnd(["wallet", ...args, "--url", world.url], { cwd, env });
    const asSam = (...args) => afar({ BELFRY_API_KEY: apiKey }, ...args);
    const refusal = (words) => ({ code: 1, stderr: expect.stringContaining(words) });
    const sent = { code: 0, stdout: expect.stringContaining("Transaction: ") };

    const first = await wallet.build(to(1000));
    const sign = ["sign", "--spend", first.id, "--sheet", "sheet.json", "--key", "user.key"];
    expect(await attempt(...sign)).toMatchObject(refusal("would hand it in as the tower's owner"));
    expect(await afar({}, ...sign)).toMatchObject(refusal("Make your own in the dashboard"));
    expect(await asSam(...sign, "--to", `${PAYEE.address}=1000`, "--yes")).toMatchObject(sent);
    expect((await owner.get(`spends/${first.id}`)).requester).toMatch(/^sam\S+ \(key \d+\)$/);

    const pay = ["--sheet", "sheet.json", "--to", `${PAYEE.address}=2000`];
    const id = (await asSam("build", ...pay, "--out", "spend.psbt")).stdout.trim();
    const unsigned = readFileSync(join(cwd, "spend.psbt")).toString("base64");
    expect(await command("psbt", "--spend", id)).toBe(unsigned);
    const submit = (file) => ["submit", "--spend", id, file];
    expect(await asSam(...submit("user.key"))).toMatchObject(refusal("it is not a PSBT"));
    expect(await asSam(...submit("spend.psbt"))).toMatchObject(refusal("signature"));
    world.write("signed.psbt", Buffer.from(signPsbt(unsigned), "base64"));
    expect(await attempt(...submit("signed.psbt"))).toMatchObject(refusal("--as-owner"));
    expect(await asSam(...submit("signed.psbt"))).toMatchObject(sent);
    expect(await asSam("psbt", "--spend", id)).toMatchObject(refusal("nothing to sign"));

    for (const encoding of ["base64", "hex"]) {
      const spend = await wallet.build(to(3000));
      world.write(
        "text.psbt",
        `${Buffer.from(signPsbt(spend.psbt), "base64").toString(encoding)}\r\n`,
      );
      expect(await attempt("submit", "--spend", spend.id, "text.psbt", "--as-owner")).toMatchObject(
        {
          ...sent,
          stderr: expect.stringContaining("is handed in as the tower's owner"),
        },
      );
    }
    expect(await node.rpc("getrawmempool")).toHaveLength(4);
  },
);
