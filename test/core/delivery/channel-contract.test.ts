import { describe, expect, test } from "vitest";
import { parseTarget } from "../../../src/core/delivery/channels/index.ts";
import { HOUR, MINUTE, SECOND } from "../../../src/lib/clock.ts";
import { claim } from "../../../testkit/api.ts";
import { TestClock } from "../../../testkit/clock.ts";
import { Hook, Mailbox, Ntfy, PushService, Telegram } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";
import { watching } from "../../../testkit/tower.ts";

/** A personal tower: one vault on a phone, and `--notify` to a service. */
async function notifying(Service, { target = undefined, ...options } = {}) {
  const clock = new TestClock();
  const service = await started(new Service(clock));
  const notify = [parseTarget(target?.(service) ?? service.target, service.config)];
  const world = await watching({ clock, notify, ...service.config, ...options });
  const message = (n) => world.until(() => service.messages[n]);
  return Object.assign(world, { service, message });
}

const SERVICES = [Hook, Ntfy, Telegram, Mailbox, PushService];

describe.each(SERVICES.map((one) => [one.name, one]))("%s", (_, Service) => {
  test("rings until its link is answered, whatever the phone or a scanner does", async () => {
    const { chain, phone, vault, service, message, pass } = await notifying(Service);
    chain.broadcast(vault.trigger);
    const { text, link } = await message(0);
    expect(text).toContain("Savings #1");
    expect(text).toContain(vault.trigger.txid);

    await phone.acknowledge(vault);
    expect(await (await fetch(link)).text()).toContain('<form method="post">');
    await fetch(link, { method: "HEAD" });
    await pass(6 * HOUR);
    expect((await message(1)).text).toMatch(/Reminder.*6 h ago/s);

    expect((await fetch(link, { method: "POST" })).status).toBe(200);
    await pass(12 * HOUR);
    expect(service.messages).toHaveLength(2);
  });

  test("shows a hostile name as the text that it is", async () => {
    const { chain, phone, service, message } = await notifying(Service);
    const name = "<b>*é*</b> [a](b) _🔔\r\nBcc: x@example.com";
    const walletName = name + "語".repeat(900);
    chain.broadcast((await phone.watch(chain.newVault(), { walletName })).trigger);
    const { text, markup } = await message(0);
    expect(text).toContain("<b>*é*</b> [a](b) _🔔 Bcc: x@example.com");
    expect(markup).toBeUndefined();
    expect(service.tries).toBe(1);
  });

  test("is tried again through refusals, a hang and a restart, and hears once", async () => {
    const world = await notifying(Service, { patience: 1500 });
    const { chain, vault, service, until } = world;
    service.fault = "refuse";
    chain.broadcast(vault.trigger);
    await until(() => service.tries === 2);
    service.fault = "hang";
    await until(() => service.tries >= 4);
    await world.stop();
    service.fault = undefined;
    await world.start();
    await world.pass(5 * MINUTE);
    expect(service.messages).toHaveLength(1);
  });

  test("takes a burst within the service's rate, and loses none", async () => {
    const { chain, phone, service, until } = await notifying(Service);
    const vaults = Array.from({ length: 70 }, () => chain.newVault({ triggers: 1 }));
    await phone.register(vaults);
    chain.mine(vaults.map(({ trigger }) => trigger));
    await until(() => service.messages.length >= vaults.length);
    const told = service.messages.map(({ text }) => /[0-9a-f]{64}/.exec(text)[0]);
    expect(told.sort()).toEqual(vaults.map(({ trigger }) => trigger.txid).sort());
    expect(service.tries).toBeLessThan(vaults.length + 15);
  });
});

test("ntfy gets the highest priority, a button that answers, and the URL's token", async () => {
  const target = ({ url }) => `ntfy://tk_secret@${new URL(url).host}/other`;
  const { chain, vault, service, message } = await notifying(Ntfy, { target });
  service.authorization = "Bearer tk_secret";
  chain.broadcast(vault.trigger);
  await message(0);
  const actions = [{ action: "http", method: "POST" }];
  expect(service.published).toMatchObject([{ topic: "other", priority: 5, actions }]);
});

test("ntfy gets the credentials of ?auth=", async () => {
  const target = ({ url }) => `ntfy://${new URL(url).host}/alerts?auth=QmVhcmVyIHRrX2FiYw`;
  const { chain, vault, service, message } = await notifying(Ntfy, { target });
  service.authorization = "Bearer tk_abc";
  chain.broadcast(vault.trigger);
  await message(0);
  expect(parseTarget(target(service), {}).shown).toMatch(/\/alerts$/);
});

test("a Telegram topic gets its message", async () => {
  const target = (service) => service.target.replace("777", "-1001234567890:42");
  const { chain, vault, service, message } = await notifying(Telegram, { target });
  chain.broadcast(vault.trigger);
  await message(0);
  expect(service.sent).toMatchObject([{ chat_id: "-1001234567890", message_thread_id: 42 }]);
});

test("ntfy is left alone for a while when the day's quota is gone", async () => {
  const { chain, vault, service, until, pass } = await notifying(Ntfy);
  service.quota = 0;
  chain.broadcast(vault.trigger);
  await until(() => service.tries === 1);
  service.quota = 250;
  await pass(10 * MINUTE);
  expect(service.tries).toBe(1);
  await pass(5 * MINUTE);
  expect(service.messages).toHaveLength(1);
});

test("Telegram's retry_after is obeyed, and a group is followed to its new id", async () => {
  const target = (service) => service.target.replace("777", "-42");
  const { chain, clock, vault, service, message, pass } = await notifying(Telegram, { target });
  service.upgrades.set(-42, -4_503_599_627_370_495);
  service.floodUntil = clock.now() + 50 * SECOND;
  chain.broadcast(vault.trigger);
  await message(0);
  await pass(6 * HOUR);
  // On a busy machine, the leap of the clock can make a slow poll a lasting fault, which is told too.
  const alerts = service.sent.filter(({ text }) => text.includes(vault.trigger.txid));
  expect(alerts.map(({ chat_id }) => chat_id)).toEqual(Array(2).fill("-4503599627370495"));
  expect(service.refusals).toEqual([400, 429, 400]);
});

test.each([
  ["a bot that is blocked", Telegram, (bot) => Object.assign(bot, { blocked: true }), /blocked/],
  ["a mailbox that is gone", Mailbox, (box) => box.unknown.add("owner@example.com"), /No such/],
])("%s suspends an account's channel, and the others hear of it", async (_, Service, kill, why) => {
  const service = await started(new Service(new TestClock()));
  const world = await notifying(Hook, service.config);
  const owner = await claim(world);
  const { id } = await owner.post("webhooks", { url: service.target, events: ["vault.triggered"] });
  kill(service);
  world.chain.broadcast(world.vault.trigger);
  await world.until(() => world.service.types.includes("webhook.suspended"));
  const { status, statusReason } = await owner.get(`webhooks/${id}`);
  expect([status, statusReason]).toEqual(["suspended", expect.stringMatching(why)]);
});

test("a mail server that refuses the sender suspends nothing, and the alert goes once it is mended", async () => {
  const box = await started(new Mailbox(new TestClock()));
  const world = await notifying(Hook, box.config);
  const owner = await claim(world);
  const { id } = await owner.post("webhooks", { url: box.target, events: ["vault.triggered"] });
  box.fault = "sender";
  world.chain.broadcast(world.vault.trigger);
  await world.until(() => box.tries >= 2);
  expect((await owner.get(`webhooks/${id}`)).status).toBe("active");
  box.fault = undefined;
  await world.until(() => box.mails.some(({ text }) => text.includes(world.vault.trigger.txid)));
});

test("mail goes from the SMTP user to its one recipient, whatever a name holds", async () => {
  const { chain, phone, service, message } = await notifying(Mailbox);
  const walletName = "x\r\nBcc: thief@example.com\r\n.\r\n";
  chain.broadcast((await phone.watch(chain.newVault(), { walletName })).trigger);
  await message(0);
  const [{ from, recipients, headers }] = service.mails;
  expect([from.address, recipients]).toEqual(["tower@example.com", ["owner@example.com"]]);
  expect(headers.map(({ key }) => key)).not.toContain("bcc");
});

test.each([
  ["ftp://example.com/x", /must begin with/],
  ["https://", /not a valid URL/],
  ["https://example.com/a b", /without spaces/],
  ["ntfy://", /ntfy:\/\/topic/],
  [`ntfy://${"a".repeat(65)}`, /up to 64/],
  ["ntfy://example.com/topic?scheme=ftp", /http or https/],
  ["ntfy://example.com/topic?priority=hunter2", /\?priority= would be ignored/],
  ["ntfy://example.com:81/topic?email=hunter2@example.com", /\?email= would be ignored/],
  ["ntfy://topic?scheme=http", /\?scheme= would be ignored/],
  ["ntfy://example.com/topic?auth=hunter2", /in base64/],
  ["ntfy://hunter2@example.com/topic?auth=QmVhcmVyIHRrX2FiYw", /not in both/],
  ["https://me:12/hunter2@example.com/hook", /percent-encode/],
  ["https://me:#hunter2@example.com/hook", /percent-encode/],
  ["https://me:a@b/hunter2@example.com/hook", /percent-encode/],
  ["https://example.com:99999/hook?to=hunter2@example.org", /host and port/],
  ["telegram://123:hunter2/-5:general", /topic id/],
  ["webpush:https://example.com/hunter2", /<p256dh>/],
  ["webpush:http://example.com/hunter2#a.b", /https:/],
  ["webpush:https://example.com/hunter2#a.b", /P-256/],
  ["telegram://123:hunter2", /chat id/],
  ["mailto:a@example.com,b@example.com", /one email address/],
  ["mailto:a@example.com%0D%0ABcc:b@example.com", /one email address/],
  ["mailto:a@example.com", /--smtp-url/],
])("%s is refused with its cause", (url, cause) => {
  expect(() => parseTarget(url, {})).toThrow(cause);
  expect(() => parseTarget(url, {})).not.toThrow(/hunter2/);
});
