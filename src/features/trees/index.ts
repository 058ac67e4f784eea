export { pruneTrees } from "./arming.ts";
export { TreeGuard } from "./guard.ts";
export { addOrderRoutes } from "./order-routes.ts";
export { addTreeRoutes } from "./routes.ts";
export { treeOver } from "./trees.ts";
export { type TreeView, treeTallyOf, treeTallyView } from "./views.ts";
export { treeWarnings } from "./warnings.ts";
