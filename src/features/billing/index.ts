import type { Server } from "../../core/http/server.ts";
import { addMeter } from "./meter.ts";
import { addPaymentRoutes } from "./payment-routes.ts";
import { addPlanRoutes } from "./plan-routes.ts";
import type { BillingParts } from "./terms.ts";

export { pruneUsage } from "./meter.ts";
export type { BillingStatus, Usage } from "./plan-routes.ts";
export { paymentListener } from "./settlement.ts";
export { BILLING_CHAIN, type BillingTerms } from "./terms.ts";
export type { RequestView as PaymentRequestView } from "./views.ts";

/** Adds the routes of plans and payments, and the meter over every route of `api`. */
export function addBilling(api: Server, parts: BillingParts): void {
  addMeter(api, parts);
  addPlanRoutes(api, parts);
  addPaymentRoutes(api, parts);
}
