import { Observable } from "./observable.ts";

/** What follows `#`. Tokens travel there, where no server or proxy logs them. */
export const place = new Observable("");
