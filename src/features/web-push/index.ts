import type { Feature } from "../../core/feature.ts";
import type { WebhookParts } from "../webhooks/index.ts";
import { addPushRoutes } from "./routes.ts";
import { Vapid } from "./vapid.ts";

export type { PushView } from "./routes.ts";

/** Lets a browser subscribe to alerts. Its subscription is a channel like any other. */
export function webPush(parts: WebhookParts): Feature {
  const vapid = new Vapid(parts);
  parts.channels.authorizePushesWith((origin) => vapid.authorize(origin));
  return { name: "web push", routes: (api) => addPushRoutes(api, parts, vapid) };
}
