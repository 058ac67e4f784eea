import { Webhook } from "standardwebhooks";
import { expect, test } from "vitest";
import { systemClock } from "../../src/lib/clock.ts";
import { Client, claim, PASSWORD, withKey } from "../../testkit/api.ts";
import { eventually } from "../../testkit/clock.ts";
import { launch, programStage, runToEnd } from "../../testkit/program.ts";
import { Hook, Mailbox, Ntfy, Telegram } from "../../testkit/services.ts";
import { started } from "../../testkit/stage.ts";

const SECRET = `whsec_${Buffer.alloc(32, 7).toString("base64")}`;

async function everyChannel() {
  const services = await Promise.all(
    [Hook, Ntfy, Telegram, Mailbox].map((Service) => started(new Service(systemClock))),
  );
  const [hook, ntfy, telegram, mailbox] = services;
  const env = {
    BELFRY_NOTIFY: services.map(({ target }) => target).join(","),
    BELFRY_NOTIFY_SECRET: SECRET,
    BELFRY_NTFY_URL: ntfy.url,
    BELFRY_TELEGRAM_URL: telegram.url,
    BELFRY_SMTP_URL: mailbox.config.smtpUrl.href,
    LOG_LEVEL: "debug",
  };
  return { services, hook, telegram, env };
}

test("--notify rings every channel with no account, and the log keeps their secrets", async () => {
  const { chain, phone, flags, serve } = await programStage();
  const { services, hook, env } = await everyChannel();
  const run = await serve([...flags, "--public-url", "https://tower.example/belfry/"], { env });
  const vault = await phone.watch(chain.newVault());
  chain.broadcast(vault.trigger);
  for (const service of services) {
    const { text, link } = await eventually(() => service.messages[0]);
    expect(text).toContain(vault.trigger.txid);
    expect(link).toMatch(/^https:\/\/tower\.example\/belfry\/answer\/\w+-\w+$/);
  }
  const [{ body, headers }] = hook.received;
  expect(new Webhook(SECRET).verify(body, headers)).toMatchObject({ type: "vault.triggered" });
  expect(await run.kill("SIGTERM")).toBe(0);
  expect(run.stdout + run.stderr).not.toMatch(/secret_token|my-vaults|p%40ss|p@ss|whsec_|\/hook/);
});

test("doctor sends a test to each channel only when asked, and names the one that fails", async () => {
  const { flags } = await programStage();
  const { services, telegram, env } = await everyChannel();
  expect((await runToEnd(["doctor", ...flags], { env })).code).toBe(0);
  expect(services.map(({ tries }) => tries)).toEqual([0, 0, 0, 0]);
  telegram.blocked = true;
  const { code, stdout } = await runToEnd(["doctor", "--send-test", ...flags], { env });
  expect(services.map(({ messages }) => messages.length)).toEqual([1, 1, 0, 1]);
  expect(stdout).toMatch(/Telegram chat 777\n +problem .*blocked by the user/);
  expect(code).toBe(1);
});

test("the first start prints a set-up link, and belfry account lets a locked-out owner back in", async () => {
  const { folder, serve } = await programStage();
  const run = await serve();
  const [link] = await run.printed(/http:\/\/127\.0\.0\.1:\d+\/#setup=\w+/);
  const owner = await claim(run, link);
  const status = async (client) => (await client.call("GET", "me")).status;
  const logIn = (email, password) => new Client(run).post("auth/login", { email, password });

  for (let n = 0; n < 10; n++) await expect(logIn(owner.email, "forgotten")).rejects.toThrow("401");
  await expect(logIn(owner.email, PASSWORD)).rejects.toThrow("429");
  const reset = await runToEnd(["account", "Owner@example.com", "--db-folder", folder]);
  await logIn(owner.email, /Password: (\S+)/.exec(reset.stdout)[1]);
  expect([await status(owner), await status(withKey(run, owner.apiKey))]).toEqual([401, 200]);
  await runToEnd(["account", owner.email, "--revoke-keys", "--db-folder", folder]);
  expect(await status(withKey(run, owner.apiKey))).toBe(401);

  const making = launch(["account", "bob@example.com", "--password-stdin", "--db-folder", folder]);
  making.child.stdin.end(`${PASSWORD}\r\n`);
  expect(await making.ended).toBe(0);
  await logIn("bob@example.com", PASSWORD);
  const key = withKey(run, /API key: (\S+)/.exec(making.stdout)[1]);
  expect((await key.get("me")).owner).toBe(false);
});

test("belfry account makes the owner of a tower that has never run", async () => {
  const { folder, serve } = await programStage();
  const refused = await runToEnd(["account", "owner", "--db-folder", folder]);
  expect(refused).toMatchObject({ code: 1, stderr: expect.stringContaining("email address") });
  const { stdout } = await runToEnd(["account", "owner@example.com", "--db-folder", folder]);
  const run = await serve();
  expect((await withKey(run, /API key: (\S+)/.exec(stdout)[1]).get("me")).owner).toBe(true);
  await run.printed(/The dashboard is at/);
  expect(run.stdout).not.toContain("#setup");
});
