export { Rescuer } from "./rescuer.ts";
export { rescueResponder } from "./responder.ts";
export { addRescueRoutes } from "./routes.ts";
export { addVerdictRoutes } from "./verdict-routes.ts";
export { type RescueView, tallyOf, tallyView } from "./views.ts";
