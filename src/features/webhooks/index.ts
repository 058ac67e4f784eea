import type { Server } from "../../core/http/server.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { addDeliveryRoutes, type DeliveryParts } from "./delivery-routes.ts";
import { addEventRoutes } from "./event-routes.ts";
import { addSigningRoutes } from "./signing-routes.ts";
import { addWebhookRoutes, type WebhookParts } from "./webhook-routes.ts";

export type { DeliveryView, WebhookView } from "./views.ts";
export { acceptTarget, type TargetParts } from "./webhooks.ts";

/** The ways in which a program hears of events: webhooks, a list and a stream. */
export function addWebhooks(api: Server, parts: WebhookParts & DeliveryParts & Runtime): void {
  addWebhookRoutes(api, parts);
  addSigningRoutes(api, parts);
  addDeliveryRoutes(api, parts);
  addEventRoutes(api, parts);
}
