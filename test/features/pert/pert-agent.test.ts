import { readdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { encodeFunctionData, erc20Abi } from "viem";
import { expect, test } from "vitest";
import { openAgent } from "../../../src/cli/wallet/agent/command.ts";
import { sheetOf } from "../../../src/features/cosigner/recovery-sheet.ts";
import { addressesOfNewSafe } from "../../../src/features/cosigner/safe/inspection.ts";
import { PLAIN, transferOf, typedDataOf } from "../../../src/features/cosigner/safe/transaction.ts";
import { DAY, MINUTE } from "../../../src/lib/clock.ts";
import { ALICE, BOB, CAROL } from "../../../testkit/anvil.ts";
import { TestClock } from "../../../testkit/clock.ts";
import {
  guardBitcoin,
  guardedTower,
  OTHER,
  PAYEE,
  scriptOf,
  to,
  USER,
} from "../../../testkit/guarded.ts";
import { asPert, payment } from "../../../testkit/pert.ts";
import * as evm from "../../../testkit/safe.ts";
import { tempFolder } from "../../../testkit/stage.ts";

function filesIn(folder) {
  return (name, content) => {
    writeFileSync(
      join(folder, name),
      typeof content === "string" ? content : JSON.stringify(content),
    );
    return join(folder, name);
  };
}

/** An agent whose `round` returns what it printed. */
async function agentWith(options, clock, call) {
  const lines = [];
  const print = (line) => lines.push(line);
  const agent = await openAgent(options, { tower: { call }, clock, print });
  return async () => {
    await agent.round();
    return lines.splice(0).join("\n");
  };
}

test("the agent signs within its limits, across restarts and outages, and says why not", async () => {
  const world = await guardedTower(Array(6).fill(1_000_000n));
  const { owner, sam, ann, wallet, clock } = world;
  const [pert, state] = [asPert(owner), tempFolder()];
  const file = filesIn(tempFolder());
  const sheet = await owner.get(`${wallet.path}/recovery-sheet`);
  const options = {
    sheet: [file("sheet.json", sheet)],
    key: [file("user.key", USER.master.privateExtendedKey)],
    maxSpend: ["regtest=100000"],
    maxTotal: ["regtest=0.0015btc"],
    maxFee: "2000",
    window: "24",
    payees: file("payees.txt", `${PAYEE.address} # the mill\n`),
    state,
  };
  let fault;
  const call = (method, path, body) =>
    fault?.test(path) ? Promise.reject(new Error("It is down.")) : sam.ok(method, path, body);
  const start = (more = {}) => agentWith({ ...options, ...more }, clock, call);
  let round = await start();
  const [source] = (await pert.get("asset")).assets;
  const pay = (amount, { address } = PAYEE, more = {}, from = source) =>
    pert.post("transaction", payment(from, amount, address, more));
  const stateOf = async ({ id }) => (await pert.get(`transactions/${id}`)).belfry.state;
  async function declined(...order) {
    const transaction = await pay(...order);
    const said = await round();
    expect((await pert.get(`transactions/${transaction.id}`)).belfry, said).toMatchObject({
      state: "cancelled",
      reason: expect.stringContaining(
        `The agent declined it: ${/Declined spend \d+: (.*)/.exec(said)[1]}`,
      ),
    });
    return said;
  }

  const draft = await wallet.build(to(1000));
  expect(await round()).toBe("The agent acts as sam@example.com.");
  expect(await declined(1000, OTHER)).toContain(`${OTHER.address} is not in --payees`);
  expect(await declined(100_000)).toContain("--max-spend is 0.001 BTC");
  expect(await declined(2000, PAYEE, { fee_rate_sat_per_vb: "50" })).toContain("--max-fee is 2000");

  // What its user signs by hand while the agent looks at it is not cancelled.
  const contested = await pay(1500, OTHER);
  const spend = await sam.get(`spends/${contested.belfry.spend_id}`);
  const overtaken = await agentWith(options, clock, async (method, path, body) => {
    if (path.endsWith("/cancel")) await wallet.submit(spend);
    return call(method, path, body);
  });
  await overtaken();
  expect((await sam.get("spends")).spends[0]).toMatchObject({
    id: spend.id,
    signedAt: expect.any(Number),
  });

  const first = await pay(90_000);
  fault = /./;
  expect(await round()).toBe("It is down. The agent keeps trying.");
  expect(await round()).toBe("");
  fault = /sign$/;
  expect(await round()).toMatch(/answers again.*Pay 0.0009 BTC.*It is down/s);
  fault = undefined;
  // Handing the same transaction in again does not count it twice.
  expect(await round()).toMatch(/is (signed|broadcast)/);
  await wallet.reaches({ id: first.belfry.spend_id }, "broadcast");
  expect((await owner.get(`spends/${draft.id}`)).state).toBe("unsigned");

  // What the tower denies was signed all the same, so it counts.
  const rule = { type: "amount", limit: "40000", action: "deny", guardedWalletId: wallet.id };
  await owner.post("rules", rule);
  const denied = await pay(50_000);
  expect(await round()).toContain("is denied");
  expect(await stateOf(denied)).toBe("denied");
  round = await start();
  expect(await declined(20_000)).toMatch(/0.0014\d+ BTC was signed in the last 24 hours/);
  const keeping = await start({ keepDeclined: true });
  const kept = await pay(21_000);
  expect([await keeping(), await keeping()]).toEqual([expect.stringContaining("Declined"), ""]);
  expect(await stateOf(kept)).toBe("unsigned");
  clock.advance(DAY);
  await wallet.reaches({ id: kept.belfry.spend_id }, "expired");

  // It saves the sheet of a wallet that the program makes, and warns of one with other keys.
  const made = await pert.newWallet(await pert.post("vault", { name: "Later" }), "regtest");
  const foreign = await guardBitcoin(world, "Foreign", { backupKey: OTHER.origin + OTHER.xpub });
  expect(await round()).toMatch(/Saved the recovery sheet of wallet 2.*not sign for wallet 3/s);
  const [saved, ...others] = readdirSync(join(state, "sheets"));
  expect(others).toEqual([]);
  expect(JSON.parse(readFileSync(join(state, "sheets", saved), "utf8"))).toEqual(
    await owner.get("guarded-wallets/2/recovery-sheet"),
  );
  world.chain.mine([world.chain.pay(scriptOf(made.primary_address.address), 500_000n)]);
  await world.fund([500_000n], foreign);
  await owner.post("rules", { type: "every", action: "approve", approvals: 1 });
  const later = await pay(20_000, PAYEE, {}, made);
  const theirs = await pay(
    20_000,
    PAYEE,
    {},
    (await pert.get("asset")).assets.find(({ id }) => ![source.id, made.id].includes(id)),
  );
  expect(await round()).toMatch(/waiting for approvals.*left alone/s);
  expect(await stateOf(theirs)).toBe("unsigned");
  const { requester, approvalId } = await owner.get(`spends/${later.belfry.spend_id}`);
  expect(requester).toBe("owner@example.com and sam@example.com");
  await ann.post(`approvals/${approvalId}/approve`);
  await wallet.reaches({ id: later.belfry.spend_id }, "broadcast");
  const asApprover = await agentWith(options, clock, (...request) => ann.ok(...request));
  expect(await asApprover()).toContain("ann@example.com is an approver");

  const terms = { kind: "bitcoin", keys: sheet.keys };
  const twin = file("twin.json", sheetOf({ id: 9, name: "Twin", network: "signet", terms }));
  for (const [more, error] of [
    [{ payees: undefined }, "either --payees <file> or --any-payee"],
    [{ anyPayee: true }, "either --payees <file> or --any-payee"],
    [{ maxFee: undefined }, "Give --max-fee"],
    [{ maxTotal: [] }, "both --max-spend and --max-total for regtest"],
    [{ maxSpend: ["bitcoin=1"] }, "no --sheet is for bitcoin"],
    [{ maxSpend: ["regtest=0.5"] }, "give whole sats"],
    [{ window: "0" }, "Bad --window"],
    [{ key: [] }, "one --key for each --sheet"],
    [{ key: [file("other.key", OTHER.master.privateExtendedKey)] }, "neither the user's key"],
    [{ sheet: [...options.sheet, twin], key: [...options.key, ...options.key] }, "another network"],
    [{ state: options.payees }, "Choose another --state"],
  ])
    await expect(start(more), error).rejects.toThrow(error);
});

test("a tower that lies about a Safe gets no signature beyond the limits", async () => {
  const [clock, file, state] = [new TestClock(), filesIn(tempFolder()), tempFolder()];
  function safeWith(id, belfry) {
    const keys = { user: evm.USER.address, backup: evm.BACKUP.address, belfry };
    const [address] = addressesOfNewSafe(Object.values(keys));
    return { id, name: "Safe", network: "local", layout: null, chainId: 31337, keys, address };
  }
  const [first, later] = [safeWith(1, evm.THIRD.address), safeWith(2, ALICE)];
  const options = {
    sheet: [file("sheet.json", sheetOf({ ...first, terms: { ...first, kind: "safe" } }))],
    key: [file("user.key", evm.USER.secret)],
    maxSpend: ["local=100", `local:${CAROL}=5`],
    maxTotal: ["local=150", `local:${CAROL}=5`],
    window: "1",
    anyPayee: true,
    state,
  };
  let replies;
  let signatures = 0;
  const round = await agentWith(options, clock, async (_, path) => {
    if (path.endsWith("sign")) signatures++;
    return replies[path.split("?")[0]] ?? { state: "signed", email: "agent", approvers: [] };
  });
  let nonce = 0;
  function offer(wallet, message, domain = wallet) {
    const typedData = typedDataOf(domain, { nonce: nonce++, ...message });
    replies = {
      "v1/agent/spends": { spends: [{ id: nonce, guardedWalletId: wallet.id }] },
      "guarded-wallets": { wallets: [wallet] },
      [`spends/${nonce}`]: { state: "unsigned", typedData, payments: [] },
    };
    clock.advance(MINUTE);
    return round();
  }
  const small = transferOf(BOB, 1n);
  const approve = encodeFunctionData({ abi: erc20Abi, functionName: "approve", args: [BOB, 1n] });
  for (const [why, ...lie] of [
    ["--max-spend is", first, transferOf(BOB, 101n)],
    ["--max-spend is 5 base units", first, transferOf(BOB, 6n, CAROL)],
    [`no --max-spend names local:${ALICE}`, first, transferOf(BOB, 1n, ALICE)],
    ["an allowance", first, { ...PLAIN, to: CAROL, data: approve }],
    ["It can take everything", first, { ...small, operation: 1 }],
    ["Refund gas", first, { ...small, gasPrice: "1" }],
    ["Change the Safe itself", first, { ...PLAIN, to: first.address, data: "0x694e80c3" }],
    ["pays nobody", first, { ...PLAIN, to: first.address }],
    ["another chain", first, small, { ...first, chainId: 1 }],
    ["another Safe", { ...first, address: BOB }, small],
    ["not that of a new Safe", { ...later, address: BOB }, small],
    ["no --sheet has", { ...later, keys: { ...later.keys, backup: BOB } }, small],
    ["no --sheet has", { ...later, id: 3, network: "../base" }, small],
  ])
    expect(await offer(...lie), why).toContain(why);
  replies = { "v1/agent/spends": { spends: "many" } };
  expect(await round()).toContain("cannot be read");
  expect([signatures, readdirSync(join(state, "sheets"))]).toEqual([0, []]);

  // A new wallet brings no allowance of its own.
  expect(await offer(first, transferOf(BOB, 100n))).toContain("is signed");
  const said = await offer({ ...later, name: "\u001b[2JSafe" }, transferOf(BOB, 51n));
  expect(said).toMatch(/Saved the recovery sheet.*--max-total is/s);
  expect(said).not.toContain("\u001b");
  expect(await offer(later, transferOf(BOB, 50n))).toContain("is signed");
  expect(await offer(later, transferOf(BOB, 5n, CAROL))).toContain("is signed");
  expect(signatures).toBe(3);
});
