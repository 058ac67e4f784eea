import { readFileSync } from "node:fs";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { expect } from "vitest";
import { StandIn } from "../../../src/demo/stand-in.ts";
import { ALICE, account, ETH, testWithAnvil } from "../../../testkit/anvil.ts";
import { databaseOfThisRun } from "../../../testkit/database.ts";
import { anvilWithSafe, OWNERS, paying, USER, withSafes } from "../../../testkit/safe.ts";
import { started } from "../../../testkit/stage.ts";
import { cosigningProgram } from "../../../testkit/wallet-commands.ts";

const [PAYEE, BOT, REFUGE] = ["e5", "f6", "17"].map(account);

/** Stands before anvil, and can end the tower just before or just after a transaction gets there. */
class Tripwire extends StandIn {
  trap = undefined;

  constructor(anvil) {
    super();
    this.anvil = anvil;
  }

  async answer(request) {
    const body = await text(request);
    const trap = body.includes("eth_sendRawTransaction") && this.trap;
    if (trap) this.trap = undefined;
    const headers = { "content-type": "application/json" };
    const reply = trap?.before
      ? undefined
      : await fetch(this.anvil.url, { method: "POST", headers, body });
    if (trap) await trap.spring();
    return { status: reply?.status ?? 502, body: (await reply?.text()) ?? "" };
  }
}

// On PostgreSQL, a second instance takes over.
testWithAnvil("a Safe is deployed, ruled, fuelled, killed mid-send and recovered", async () => {
  const database = await databaseOfThisRun();
  const anvil = await anvilWithSafe();
  const wire = await started(new Tripwire(anvil));
  const env = { BELFRY_SECRET_KEY: "5e".repeat(32) };
  const world = withSafes(
    Object.assign(
      await cosigningProgram(
        `local=evm:${wire.url}`,
        database ? ["--database", database] : [],
        env,
      ),
      { anvil },
    ),
  );
  const { owner, ann, command, attempt } = world;
  await world.run.printed(/Watching local/);
  const second = database && (await world.another());

  world.write("user.key", USER.secret);
  const backup = await command("key", "backup.key", "--network", "local");
  const sheet = ["--sheet", "sheet.json"];
  const made = await command(
    "create",
    "Operations",
    "--network",
    "local",
    "--user-key",
    USER.address,
    "--backup-key",
    backup,
    ...sheet,
  );
  const station = /0x\w{40}$/.exec(made)[0];
  await anvil.pay(ALICE, station, ETH);
  const wallet = world.handle(1);
  await world.mining(async () => (await owner.get(wallet.path)).state === "ready");
  const address = await command("address", ...sheet);
  await anvil.pay(ALICE, address, 5n * ETH);
  const token = await anvil.token(ALICE);
  await token.call(ALICE, "transfer", address, 900n);
  await wallet.holds(900n, 1);

  await owner.post("rules", { type: "amount", limit: String(ETH), action: "deny" });
  await owner.post("rules", {
    type: "amount",
    asset: `local:${token.address}`,
    limit: "100",
    action: "approve",
    approvals: 1,
  });
  const send = (amount, ...more) => [
    "send",
    ...sheet,
    "--key",
    "user.key",
    "--to",
    `${PAYEE}=${amount}`,
    "--yes",
    ...more,
  ];
  expect(await attempt(...send("1.5eth"))).toMatchObject({
    code: 1,
    stderr: expect.stringContaining("Deny a spend of more than 1 ETH"),
  });
  expect(await command(...send(400, "--token", token.address))).toContain(
    "Spend 2 is waiting, as request 1",
  );
  await ann.post("approvals/1/approve");
  await wallet.settles({ id: 2 });
  expect(await anvil.tokensOf(token, PAYEE)).toBe(400n);

  /** The leader dies with a transaction on the wire. On PostgreSQL the other instance takes over. */
  async function killedSending(before, start) {
    const leader =
      second?.child.signalCode === null && second.stdout.includes("now the one to follow local")
        ? second
        : world.run;
    const died = new Promise((resolve) =>
      Object.assign(wire, { trap: { before, spring: () => leader.kill().then(resolve) } }),
    );
    await Promise.allSettled([start()]);
    await died;
    if (leader === world.run) await world.serve();
  }
  await owner.post("wallets", { address: BOT });
  await killedSending(true, () =>
    owner.ok("PUT", "gas-stations/1/auto-fuel", { address: BOT, enabled: true }),
  );
  await world.mining(async () => (await anvil.balanceOf(BOT)) > 0n);
  const built = await wallet.build(paying(PAYEE, ETH));
  world.write("spend.json", JSON.stringify(built));
  const signature = await command(
    "sign",
    "spend.json",
    ...sheet,
    "--key",
    "backup.key",
    "--to",
    `${PAYEE}=1eth`,
    "--yes",
  );
  await killedSending(false, () => world.sam.post(`spends/${built.id}/sign`, { signature }));
  await wallet.settles(built);
  const jobs = await world.until(async () => {
    const { transactions } = await owner.get("gas-stations/1/transactions");
    return transactions.every(({ state }) => state === "mined") && transactions;
  });
  expect(jobs.map(({ purpose, nonce }) => `${nonce} ${purpose}`)).toEqual([
    "3 execution",
    "2 top_up",
    "1 execution",
    "0 deployment",
  ]);
  expect(await anvil.rpc("eth_getTransactionCount", station, "pending")).toBe("0x4");
  expect([await anvil.balanceOf(BOT), await anvil.balanceOf(PAYEE)]).toEqual([ETH / 100n, ETH]);

  await Promise.all([world.run.kill(), second?.kill()]);
  await anvil.pay(ALICE, USER.address, ETH);
  await anvil.rpc("evm_setAutomine", true);
  const keys = ["--user-key", "user.key", "--backup-key", "backup.key"];
  await command("recover", ...sheet, ...keys, "--to", REFUGE, "--source", anvil.source, "--yes");
  expect([await anvil.balanceOf(REFUGE), await anvil.tokensOf(token, REFUGE)]).toEqual([
    4n * ETH,
    500n,
  ]);
});

testWithAnvil("a Safe's spend goes out as a file, and its signature is handed in", async () => {
  const anvil = await anvilWithSafe();
  const world = withSafes(Object.assign(await cosigningProgram(anvil.source), { anvil }));
  const { owner, command, attempt } = world;
  await world.run.printed(/Watching local/);
  const wallet = world.handle((await owner.post("guarded-wallets", { name: "Ops", ...OWNERS })).id);
  await anvil.pay(ALICE, (await owner.get("gas-stations")).stations[0].address, ETH);
  const address = await world.mining(async () => (await owner.get(wallet.path)).address);
  await anvil.pay(ALICE, address, 5n * ETH);
  await wallet.holds(5n * ETH);
  world.write("sheet.json", JSON.stringify(await owner.get(`${wallet.path}/recovery-sheet`)));
  const build = (out, to) => ["build", "--sheet", "sheet.json", "--out", out, "--to", to];
  const refusal = (words) => ({ code: 1, stderr: expect.stringContaining(words) });
  expect(await attempt(...build("link.json", `bitcoin:${PAYEE}?amount=1`))).toMatchObject(
    refusal("not an address on local"),
  );

  const forms = {
    "a line": (signature) => `${signature}\n`,
    "bare hex, from PowerShell": (signature) =>
      Buffer.from(`\uFEFF${signature.slice(2).toUpperCase()}\r\n`, "utf16le"),
    // Ledger and some libraries end a signature with 0 or 1, and not with 27 or 28.
    "JSON, with a parity bit": (signature) =>
      JSON.stringify(`${signature.slice(0, -2)}0${Number.parseInt(signature.slice(-2), 16) - 27}`),
  };
  for (const [n, [name, encode]] of Object.entries(forms).entries()) {
    const id = await command(...build(`${n}.json`, `${PAYEE}=1eth`));
    const typedData = JSON.parse(readFileSync(join(world.cwd, `${n}.json`), "utf8"));
    const submit = (content) => {
      world.write("signed", content);
      return attempt("submit", "--spend", id, "signed");
    };
    if (n === 0) {
      expect(await submit(USER.secret)).toMatchObject(refusal("130 hex digits"));
      const other = { ...typedData, message: { ...typedData.message, to: REFUGE } };
      expect(await submit(await USER.signTypedData(other))).toMatchObject(refusal("signature"));
    }
    const file = encode(await USER.signTypedData(typedData));
    expect(await submit(file), name).toMatchObject({ code: 0 });
    const { txHash } = await wallet.settles({ id });
    expect((await submit(file)).stdout).toContain(txHash);
  }
  expect(await anvil.balanceOf(PAYEE)).toBe(3n * ETH);
});
