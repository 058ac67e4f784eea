// This browser's side of Web Push.
import type { PushView } from "../../src/features/web-push/index.ts";
import { call, messageOf } from "./api.ts";
import { refresh } from "./live.ts";
import type { WebhookView } from "./types.ts";

export type Subscribed = PushView["subscriptions"][number];

const PATIENCE = 30_000;

/** An iPad calls itself a Mac. */
const isIos = (): boolean =>
  /iPhone|iPad/.test(navigator.userAgent) ||
  (/Macintosh/.test(navigator.userAgent) && navigator.maxTouchPoints > 1);

/** Why this browser cannot get alerts now, and what to do about it. */
export function obstacle(): string | undefined {
  if (!isSecureContext)
    return "Browsers allow notifications only over HTTPS, and this page came over plain HTTP. Start the tower with --domain, or put it behind a proxy with a certificate, and open its https:// address.";
  if (!("serviceWorker" in navigator && "PushManager" in window && "Notification" in window)) {
    return isIos()
      ? "On an iPhone or iPad, install Belfry first: tap Share, then Add to Home Screen. Open it from there, sign in, and come back to this page. It needs iOS 16.4 or later."
      : "This browser cannot receive notifications. A private window often cannot. Try a normal window of Chrome, Firefox, Edge or Safari.";
  }
  if (Notification.permission !== "denied") return undefined;
  const where = isIos() ? "Settings, under Notifications" : "the browser's settings for this site";
  return `Notifications from Belfry are blocked, so no alert can ring this device. Allow them in ${where}, and come back to this page.`;
}

function inTime<T>(work: Promise<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error("no answer in time")), PATIENCE);
    work.then(resolve, reject).finally(() => clearTimeout(timer));
  });
}

async function startWorker(): Promise<ServiceWorkerRegistration> {
  await navigator.serviceWorker.register("service-worker.js");
  return inTime(navigator.serviceWorker.ready);
}

/** Has the worker report a changed subscription to the tower, and remember the channel given. */
function reconcile({ active }: ServiceWorkerRegistration, channel?: object): Promise<unknown> {
  const { port1, port2 } = new MessageChannel();
  active?.postMessage(channel, [port2]);
  return inTime(new Promise((onmessage) => Object.assign(port1, { onmessage })));
}

/** Checks the subscription now, and whenever the page is back from the phone's settings. */
export function keepSubscribed(): void {
  if (!("serviceWorker" in navigator)) return;
  // If the worker cannot start, the Channels page says so when someone tries to subscribe.
  const check = (): void =>
    void startWorker()
      .then(reconcile)
      .then(refresh, () => {});
  document.addEventListener("visibilitychange", () => document.hidden || check());
  check();
}

/** The channel that is this browser's current subscription, if there is one. */
export async function channelHere({ subscriptions }: PushView): Promise<Subscribed | undefined> {
  const subscription = await (await startWorker()).pushManager.getSubscription();
  if (!subscription) return undefined;
  const hash = await crypto.subtle.digest(
    "SHA-256",
    new TextEncoder().encode(subscription.endpoint),
  );
  const hex = [...new Uint8Array(hash)].map((byte) => byte.toString(16).padStart(2, "0")).join("");
  return subscriptions.find(({ fingerprint }) => fingerprint === hex);
}

function deviceName(): string {
  const among = (names: string[]): string | undefined =>
    names.find((name) => navigator.userAgent.includes(name));
  const browser = among(["Firefox", "Edg", "Chrome", "Safari"])?.replace("Edg", "Edge");
  const system = among(["iPhone", "iPad", "Android", "Windows", "Mac", "Linux"]);
  return `${browser ?? "A browser"}${system ? ` on ${system}` : ""}`;
}

async function subscriptionFor(
  { pushManager }: ServiceWorkerRegistration,
  publicKey: string,
  afresh: boolean,
): Promise<PushSubscription> {
  const options = { userVisibleOnly: true, applicationServerKey: publicKey };
  const renew = async (): Promise<PushSubscription> => {
    await (await pushManager.getSubscription())?.unsubscribe();
    return pushManager.subscribe(options);
  };
  if (afresh) return renew();
  return pushManager.subscribe(options).catch((error: Error) => {
    // The browser is subscribed under the key of an earlier tower at this address.
    if (error.name === "InvalidStateError") return renew();
    throw error;
  });
}

/** Makes this browser a channel, and returns its id. `afresh` drops a subscription that is dead. */
export async function subscribe(publicKey: string, afresh: boolean): Promise<number> {
  // Safari asks only if this is the first thing that the tap does.
  if ((await Notification.requestPermission()) !== "granted")
    throw new Error("Notifications were not allowed, so no alert can ring this device.");
  const worker = await startWorker();
  const made = await inTime(subscriptionFor(worker, publicKey, afresh)).catch((error) => {
    throw new Error(
      `The browser could not subscribe at its push service (${messageOf(error)}). Check that it is online, that this is not a private window, and that push messaging is on in its settings.`,
    );
  });
  const subscription = made.toJSON();
  // This moves an earlier channel of this browser to the new subscription, so that there is one.
  await reconcile(worker);
  const body = { ...subscription, description: deviceName() };
  const { id } = await call<WebhookView>("POST", "push/subscriptions", body);
  await reconcile(worker, { id, subscription, publicKey });
  return id;
}
