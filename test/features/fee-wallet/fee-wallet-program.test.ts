import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { StandIn } from "../../../src/demo/stand-in.ts";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { testWith } from "../../../testkit/needs.ts";
import { launch, PROGRAM, programStage, runToEnd } from "../../../testkit/program.ts";
import { onPath } from "../../../testkit/regtest.js";
import { feeScript } from "../../../testkit/rescue.ts";
import { started } from "../../../testkit/stage.ts";
import { THIEF } from "../../../testkit/wallets.js";

const WITHDRAW = ["fee-wallet", "withdraw", THIEF.address, "--fee-rate", "2"];

/** Passes every request on to the tower, and loses the reply to a withdrawal. */
class LossyProxy extends StandIn {
  constructor(tower) {
    super();
    this.tower = tower;
  }

  async answer(request) {
    const { method, url } = request;
    const { host: _, connection: __, ...headers } = request.headers;
    const body = (await text(request)) || undefined;
    const reply = await fetch(this.tower + url, { method, headers, body });
    if (url.endsWith("/withdrawals")) throw new Error("The connection breaks.");
    return { status: reply.status, body: await reply.json() };
  }
}

async function fundedProgram() {
  const { chain, serve, folder } = await programStage();
  const run = await serve();
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  await run.printed(/Watching regtest/);
  const wallet = async () => (await owner.get("fee-wallet")).wallets[0];
  const holds = (sats) => eventually(async () => (await wallet()).balance === String(sats));
  const script = await feeScript(owner);
  const deposit = (sats) => chain.mine([chain.pay(script, sats)]);
  deposit(100_000n);
  await holds(100_000);
  const env = { BELFRY_DB_FOLDER: folder };
  return {
    ...{ chain, run, owner, wallet, holds, deposit, env },
    withdraw: (...flags) => runToEnd([...WITHDRAW, ...flags], { env }),
    /** Mines the one withdrawal, after which only its key can tell a retry from a new one. */
    async confirmed(left) {
      const txid = await eventually(() => [...chain.mempool.keys()][0]);
      chain.mine();
      await holds(left);
      return txid;
    },
  };
}

test("a withdrawal whose reply is lost is paid once, even after it has confirmed", async () => {
  const { run, owner, wallet, withdraw, confirmed } = await fundedProgram();
  const order = ["--amount", "20000"];
  expect(await withdraw(...order, "--dry-run")).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/sends 20,000 sats .* fee of 282 sats.*leaves 79,718 sats/s),
  });
  expect((await withdraw("--idempotency-key", "")).stderr).toContain("Bad --idempotency-key");
  expect((await wallet()).withdrawal).toBeNull();

  const proxy = await started(new LossyProxy(run.url));
  const { apiKey } = await owner.post("keys", {
    name: "cron",
    scopes: ["fees:read", "fees:write"],
  });
  const lost = await withdraw(...order, "--tower", proxy.url, "--api-key", apiKey);
  expect([lost.code, lost.stdout]).toEqual([1, ""]);
  const retry = /--idempotency-key \S+/.exec(lost.stderr)[0].split(" ");
  const txid = await confirmed(79_718);
  expect(await withdraw(...order, ...retry)).toMatchObject({
    code: 0,
    stdout: expect.stringContaining(`Transaction: ${txid}\nIt is sent.`),
  });
  expect((await withdraw(...order, ...retry, "--dry-run")).stdout).toContain(
    "Nothing more is paid",
  );
  expect((await withdraw(...retry)).stderr).toContain("used for a different request");
  expect(await wallet()).toMatchObject({ withdrawal: null, reserved: "0" });

  await withdraw("--amount", "1000");
  expect((await withdraw(...order, ...retry)).stdout).toContain("has confirmed or been replaced");
});

testWith("util-linux's script", process.platform === "linux" && onPath("script"))(
  "at a terminal, a withdrawal is shown first, and only what was shown is sent",
  async () => {
    const { wallet, holds, deposit, env, withdraw, confirmed } = await fundedProgram();
    const key = ["--idempotency-key", "sweep"];
    const line = [...PROGRAM, ...WITHDRAW, ...key].map((word) => `'${word}'`).join(" ");
    async function atTerminal(answer = undefined, meanwhile = async () => {}) {
      const run = launch(["-qec", line, "/dev/null"], { command: ["script"], env });
      if (answer) {
        await run.printed(/Go on\?/);
        await meanwhile();
        run.child.stdin.write(`${answer}\n`);
      }
      return [await run.ended, run.stdout];
    }
    expect(await atTerminal("n")).toEqual([
      1,
      expect.stringMatching(/sends 99,780 sats.*leaves 0 sats.*Nothing was sent/s),
    ]);
    const enrich = async () => {
      deposit(900_000n);
      await holds(1_000_000);
    };
    expect(await atTerminal("y", enrich)).toEqual([
      1,
      expect.stringContaining("changed since the preview"),
    ]);
    expect((await wallet()).withdrawal).toBeNull();
    expect(await atTerminal("y")).toEqual([0, expect.stringContaining("It is sent")]);
    const txid = await confirmed(0);

    deposit(50_000n);
    await holds(50_000);
    expect(await atTerminal()).toEqual([0, expect.stringContaining("Nothing more is paid")]);
    expect((await withdraw(...key)).stdout).toContain(txid);
    expect((await wallet()).withdrawal).toBeNull();
  },
);

testWithChromium("on the page, a second press after a lost reply pays nothing more", async () => {
  const { run, owner, wallet, confirmed } = await fundedProgram();
  const page = await openPage();
  await page.goto(run.url);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  await page.visit("Fee wallet");
  await page.getByText("Withdraw", { exact: true }).click();
  const loseReply = (route) => route.fetch().then(() => route.abort());
  await page.route("**/withdrawals", loseReply, { times: 1 });
  const order = { Address: THIEF.address, "Amount in sats": "20000", "Fee rate in sat/vB": "2" };
  await page.submit(order, "Send");
  await page.shows("It may have gone through");
  const txid = await confirmed(79_718);
  await page.shows("79,718 sats");
  await page.push("Send");
  await page.shows(`in transaction ${txid}`);
  expect(page.questions).toEqual(Array(2).fill(expect.stringContaining("Send 20,000 sats")));
  expect(await wallet()).toMatchObject({ withdrawal: null, reserved: "0" });
});
