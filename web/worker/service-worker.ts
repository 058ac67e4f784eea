// Shows pushes, and tells the tower when the browser's subscription changes. It caches no page,
// because an old page could say "protected" of a tower that is down.
import type { PushPayload } from "../../src/core/delivery/channels/push-payload.ts";

declare const self: ServiceWorkerGlobalScope;

/** A channel that rings this browser, and the subscription that the tower has for it. */
interface Known {
  id: number;
  subscription: PushSubscriptionJSON;
  publicKey: string;
}

const { registration } = self;
const inScope = (path: string): string => new URL(path, registration.scope).href;

/** A link's page at the address by which this browser reaches the tower, whatever --public-url is. */
const pageOf = (link: string): string => inScope(`./${link.split("/").slice(-2).join("/")}`);

function payloadOf({ data }: PushEvent): Partial<PushPayload> {
  try {
    return data?.json() ?? {};
  } catch {
    return {};
  }
}

/** Every push is shown, even one that cannot be read: Safari ends a subscription otherwise. */
function show(payload: Partial<PushPayload>): Promise<void> {
  const { id, title = "Belfry has news", body = "", at, isAlarm, answerUrl, freezeUrl } = payload;
  const options = {
    body,
    tag: id,
    timestamp: at,
    icon: inScope("icon-192.png"),
    badge: inScope("badge.png"),
    requireInteraction: isAlarm,
    vibrate: isAlarm ? [500, 200, 500, 200, 500] : undefined,
    actions: freezeUrl ? [{ action: "freeze", title: "Freeze the co-signer" }] : [],
    data: { answerUrl, freezeUrl },
  };
  return registration.showNotification(title, options);
}

self.addEventListener("install", () => void self.skipWaiting());

self.addEventListener("push", (event) => event.waitUntil(show(payloadOf(event))));

self.addEventListener("notificationclick", (event) => {
  const { answerUrl, freezeUrl }: Partial<PushPayload> = event.notification.data ?? {};
  const link = event.action === "freeze" ? freezeUrl : (answerUrl ?? freezeUrl);
  event.notification.close();
  event.waitUntil(self.clients.openWindow(link ? pageOf(link) : registration.scope));
});

/** The current subscription. One that has lapsed is replaced, if the browser still allows that. */
async function currentSubscription(publicKey: string): Promise<PushSubscriptionJSON | null> {
  const { pushManager } = registration;
  const options = { userVisibleOnly: true, applicationServerKey: publicKey };
  const current =
    (await pushManager.getSubscription()) ??
    (await pushManager.subscribe(options).catch(() => null));
  return current?.toJSON() ?? null;
}

/** Remembers `added`, and reports each channel whose subscription is no longer the browser's. */
async function reconcile(added: Known | undefined): Promise<void> {
  // Towers under two paths of one host share their storage.
  const cache = await caches.open(`belfry channels ${registration.scope}`);
  const keep = (known: Known): Promise<void> =>
    cache.put(inScope(`channel/${known.id}`), new Response(JSON.stringify(known)));
  if (added) await keep(added);
  for (const key of await cache.keys()) {
    const known: Known = await (await cache.match(key))?.json();
    const subscription = await currentSubscription(known.publicKey);
    if (subscription?.endpoint === known.subscription.endpoint) continue;
    const reply = await fetch(inScope(`api/push/subscriptions/${known.id}/renew`), {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ auth: known.subscription.keys?.auth, subscription }),
      signal: AbortSignal.timeout(15_000),
    });
    if (reply.status === 404) await cache.delete(key);
    else if (!reply.ok) throw new Error(`The tower answered ${reply.status}.`);
    else if (subscription) await keep({ ...known, subscription });
  }
}

const reconcileInTurn = (added?: Known): Promise<void> =>
  navigator.locks.request(registration.scope, () => reconcile(added));

self.addEventListener("pushsubscriptionchange", (event) => {
  const title = "Belfry may no longer reach this device";
  const body = "Its subscription has changed, and the tower could not be told. Open Belfry.";
  event.waitUntil(
    reconcileInTurn().catch(() => show({ id: "lapsed", title, body, isAlarm: true })),
  );
});

// Not every browser sends that event, so the dashboard asks too, whenever it is opened.
self.addEventListener("message", (event) => {
  event.waitUntil(reconcileInTurn(event.data).finally(() => event.ports[0]?.postMessage("done")));
});
