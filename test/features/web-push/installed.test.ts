import { once } from "node:events";
import { createServer, request } from "node:http";
import { expect, onTestFinished } from "vitest";
import { claim, PASSWORD } from "../../../testkit/api.ts";
import { inspect, openPage, testWithChromium } from "../../../testkit/browser.ts";
import { eventually } from "../../../testkit/clock.ts";
import { programStage } from "../../../testkit/program.ts";
import { PushService } from "../../../testkit/services.ts";
import { started } from "../../../testkit/stage.ts";

/** Serves the tower under /belfry/, and nothing outside it. */
async function underSubPath(tower) {
  const proxy = createServer((incoming, response) => {
    const { url, method, headers } = incoming;
    if (!url.startsWith("/belfry/")) return response.writeHead(404).end();
    const onward = request(tower + url.slice("/belfry".length), { method, headers }, (reply) =>
      reply.pipe(response.writeHead(reply.statusCode, reply.headers)),
    );
    incoming.pipe(onward.on("error", () => response.destroy()));
  });
  await once(proxy.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => proxy.close().closeAllConnections());
  return `http://127.0.0.1:${proxy.address().port}/belfry/`;
}

async function onChannelsPage(options, prepare = async (_page, _owner) => {}) {
  const { chain, serve } = await programStage();
  const viewport = { width: 390, height: 800 };
  const [run, page] = await Promise.all([serve(), openPage({ viewport, ...options })]);
  const owner = await claim(run, (await run.printed(/http\S+#setup=\w+/))[0]);
  const base = await underSubPath(run.url);
  await prepare(page, owner);
  await page.goto(`${base}#channels`);
  await page.submit({ Email: owner.email, Password: PASSWORD }, "Sign in");
  return { chain, page, owner, base };
}

/** Chromium subscribes only at Google's service, so it is handed the stand-in's subscription. */
function useSubscription([made, isSubscribed]) {
  const subscription = made && { ...made, toJSON: () => made };
  let current = isSubscribed ? subscription : null;
  PushManager.prototype.getSubscription = async () => current;
  PushManager.prototype.subscribe = async () => {
    current = subscription;
    return current ?? Promise.reject(new Error("Permission denied"));
  };
}

testWithChromium("under a sub-path it installs, rings, and opens the answer page", async () => {
  const service = await started(new PushService());
  let subscription;
  const options = { permissions: ["notifications"], hasProfile: true };
  const { chain, page, owner, base } = await onChannelsPage(options, async (page, owner) => {
    subscription = service.subscribe((await owner.get("push")).publicKey);
    await page.addInitScript(useSubscription, [subscription, false]);
  });
  const devtools = await page.context().newCDPSession(page);
  const { installabilityErrors } = await devtools.send("Page.getInstallabilityErrors");
  expect(installabilityErrors).toEqual([]);
  expect((await devtools.send("Page.getAppManifest")).manifest).toMatchObject({ scope: base });

  const worker = await eventually(() => page.context().serviceWorkers()[0]);
  await worker.evaluate(useSubscription, [subscription, true]);
  await page.push("Ring this device");
  await page.shows("Alerts are on for this device");
  await page.push("Test this device");
  await eventually(() => service.pushes.length === 2);
  await page.shows("A test is on its way");
  expect((await owner.get("webhooks")).webhooks).toHaveLength(1);
  await inspect(page, "this-device");

  chain.broadcast((await owner.watch(chain.newVault())).trigger);
  const { payload } = await eventually(() => service.pushes.find((one) => one.payload.answerUrl));
  const updated = once(devtools, "ServiceWorker.workerRegistrationUpdated");
  await devtools.send("ServiceWorker.enable");
  const [{ registrationId }] = (await updated)[0].registrations;
  const push = { origin: new URL(base).origin, registrationId, data: JSON.stringify(payload) };
  await devtools.send("ServiceWorker.deliverPushMessage", push);
  const shown = "registration.getNotifications().then((all) => all.map(({ title }) => title))";
  await eventually(async () => (await worker.evaluate(shown)).includes(payload.title));

  // No protocol taps a notification, and only a real tap may open a window.
  const opened = await worker.evaluate(`new Promise(async (resolve) => {
    clients.openWindow = resolve;
    const [notification] = await registration.getNotifications();
    ExtendableEvent.prototype.waitUntil = () => {};
    dispatchEvent(new NotificationEvent("notificationclick", { notification }));
  })`);
  expect(opened).toMatch(`${base}answer/`);

  const change = async (next) => {
    await worker.evaluate(useSubscription, [next, false]);
    await worker.evaluate('dispatchEvent(new ExtendableEvent("pushsubscriptionchange"))');
  };
  const next = service.subscribe();
  await change(next);
  await eventually(() => service.pushes.some(({ endpoint }) => endpoint === next.endpoint));
  await change(null);
  await page.shows("subscription has ended");
  expect((await owner.get("webhooks")).webhooks).toMatchObject([{ status: "suspended" }]);

  await page.goto(opened);
  await page.shows("Vault “Savings” is being opened");
  expect(page.faults).toEqual([]);
});

testWithChromium("a device that cannot be rung is told why", async () => {
  const { page } = await onChannelsPage({ permissions: [] });
  await page.shows("Notifications from Belfry are blocked");
  await inspect(page, "push-blocked");

  await page.addInitScript(`delete window.PushManager;
    Object.defineProperty(navigator, "userAgent", { value: "Mozilla/5.0 (iPhone) Safari" })`);
  await page.reload();
  await page.shows("Add to Home Screen");

  await page.addInitScript('Object.defineProperty(window, "isSecureContext", { value: false })');
  await page.reload();
  await page.shows("this page came over plain HTTP");
  expect(page.faults).toEqual([]);
});
