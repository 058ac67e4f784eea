import { describe, expect, test } from "vitest";
import { parseHttpUrl } from "../../../src/core/chain/sources/kind.ts";
import { noteOf } from "../../../src/core/delivery/channels/channel.ts";
import { Channels, parseTarget } from "../../../src/core/delivery/channels/index.ts";
import { parseSmtpUrl } from "../../../src/core/delivery/channels/mail.ts";
import { simulated } from "../../../src/core/delivery/simulation.ts";
import { Routes } from "../../../src/core/net/outbound.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { Hook, Mailbox, Ntfy, Telegram } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

const clock = new TestClock();
const basic = (password) => `Basic ${btoa(`me:${password}`)}`;

async function send(url, services = {}) {
  const [routes, secret] = [new Routes({}), new Secret(Buffer.alloc(32, 1))];
  const { signal } = new AbortController();
  const channels = new Channels({ ...services, routes, clock, secret, signal });
  const note = noteOf(simulated("webhook.test", clock.now()), true);
  const result = await channels.send(url, note, { trusted: true, secrets: [] });
  await routes.close();
  return result;
}

const DELIVERED = { kind: "delivered" };
const ANYWHERE = ["Bk#9q", "Zk/9q+w=", "a?b", "a/b?c#d:e%"];

describe("a password that is not percent-encoded", () => {
  const awkward = [...ANYWHERE, "12/34", "#1", "/", "p@ss/w#rd", "a\\b"];

  test.each(awkward)("%s reaches a mail server", async (password) => {
    const box = Object.assign(await started(new Mailbox()), { password });
    const smtpUrl = parseSmtpUrl(`smtp://me@example.com:${password}@${box.config.smtpUrl.host}`);
    expect(await send(box.target, { smtpUrl })).toMatchObject(DELIVERED);
  });

  test.each(awkward)("%s reaches ntfy, and is not shown", async (password) => {
    const ntfy = Object.assign(await started(new Ntfy(clock)), { authorization: basic(password) });
    const { host } = new URL(ntfy.url);
    const url = `ntfy://me:${password}@${host}/alerts`;
    expect(parseTarget(url, {}).shown).toBe(`ntfy://${host}/alerts`);
    expect(await send(url)).toMatchObject(DELIVERED);
  });

  const flagOf = (server, password) => parseHttpUrl(server.url.replace("//", `//me:${password}@`));

  test.each(ANYWHERE)("%s in --ntfy-url reaches that server", async (password) => {
    const ntfy = Object.assign(await started(new Ntfy(clock)), { authorization: basic(password) });
    expect(await send("ntfy://alerts", { ntfyUrl: flagOf(ntfy, password) })).toMatchObject(
      DELIVERED,
    );
  });

  test.each(ANYWHERE)("%s in --telegram-url reaches that server", async (password) => {
    const hook = await started(new Hook());
    await send(new Telegram(clock).target, { telegramUrl: flagOf(hook, password) });
    expect(hook.received[0].headers.authorization).toBe(basic(password));
  });

  test.each(ANYWHERE)("%s reaches a webhook, and is not shown", async (password) => {
    const hook = await started(new Hook());
    const url = hook.target.replace("//", `//me:${password}@`);
    expect(parseTarget(url, {}).shown).toBe(hook.target);
    await send(url);
    expect(hook.received[0].headers.authorization).toBe(basic(password));
  });
});

test.each([
  ["https://example.com:8443/@me/hook", "example.com"],
  ["https://me:pw@example.com/hook?to=a@example.org", "example.com"],
  ["http://n8n:5678/hook?to=a@example.org", "n8n"],
])("an @ after the host of %s is no password", (url, host) => {
  expect(parseTarget(url, {}).host).toBe(host);
});

test.each([
  ["smtp://me:pw@mail.example.com?secure=true", /\?secure= would be ignored/],
  ["smtp://me:12?a=b@mail.example.com", /percent-encode/],
  ["smtp://me:x?a=b@mail.example.com", /percent-encode/],
])("--smtp-url %s is refused with its cause", (url, cause) => {
  expect(() => parseSmtpUrl(url)).toThrow(cause);
});

test("an ntfy URL that was stored with an unknown parameter is still sent to", async () => {
  const ntfy = await started(new Ntfy(clock));
  expect(await send(`${ntfy.target}?priority=5`, ntfy.config)).toMatchObject(DELIVERED);
});
