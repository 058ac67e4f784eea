import type { Feature } from "../../core/feature.ts";
import { addMeter, pruneUsage } from "./meter.ts";
import { addPaymentRoutes } from "./payment-routes.ts";
import { addPlanRoutes } from "./plan-routes.ts";
import { paymentListener } from "./settlement.ts";
import type { BillingParts } from "./terms.ts";
import { BILLING_CHAIN } from "./terms.ts";

export type { BillingStatus, Usage } from "./plan-routes.ts";
export { BILLING_CHAIN, type BillingTerms } from "./terms.ts";
export type { RequestView as PaymentRequestView } from "./views.ts";

/** Plans, the meter over every route of `/api`, and payments for them. */
export function billing(parts: BillingParts): Feature {
  const { audit, billing: terms } = parts;
  return {
    name: "billing",
    routes(api) {
      addMeter(api, parts);
      addPlanRoutes(api, parts);
      addPaymentRoutes(api, parts);
    },
    pruners: [pruneUsage],
    onEvm: (chain) =>
      terms && chain.network === BILLING_CHAIN
        ? paymentListener({ ...chain, audit }, terms)
        : undefined,
  };
}
