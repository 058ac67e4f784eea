import type { ChainListener } from "../../core/chain/listeners.ts";
import { announceMove, anyoneAwaitsBlocks } from "../../core/delivery/block-events.ts";
import type { Feature } from "../../core/feature.ts";
import type { Runtime } from "../../core/scheduler/loop.ts";
import { addDeliveryRoutes, type DeliveryParts } from "./delivery-routes.ts";
import { addEventRoutes } from "./event-routes.ts";
import { addFormatRoutes } from "./formats.ts";
import { channelProtection } from "./protection.ts";
import { addSigningRoutes } from "./signing-routes.ts";
import { addWebhookRoutes, type WebhookParts } from "./webhook-routes.ts";

export type { AttemptView } from "./delivery-routes.ts";
export { channelChecker } from "./protection.ts";
export { type DeliveryView, viewWebhook, type WebhookView, webhookView } from "./views.ts";
export { insertWebhook, type WebhookParts } from "./webhook-routes.ts";
export {
  acceptTarget,
  editableWebhook,
  READ,
  type TargetParts,
  tags,
  visibleWebhook,
  WRITE,
} from "./webhooks.ts";

/** The ways in which a program hears of events: webhooks, a list and a stream. */
export function webhooks(parts: WebhookParts & DeliveryParts & Runtime): Feature {
  const announceBlocks = ({ network }: { network: string }): ChainListener<unknown> => ({
    moved: (tx, move) => announceMove(tx, network, move, parts.clock.now()),
  });
  return {
    name: "webhooks",
    routes(api) {
      addWebhookRoutes(api, parts);
      addSigningRoutes(api, parts);
      addFormatRoutes(api, parts);
      addDeliveryRoutes(api, parts);
      addEventRoutes(api, parts);
    },
    protection: channelProtection,
    onBitcoin: announceBlocks,
    onEvm: announceBlocks,
    uses: anyoneAwaitsBlocks,
  };
}
