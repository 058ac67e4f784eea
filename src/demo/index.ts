export { PracticeChain, type PracticeVault } from "./chain.ts";
export { PracticeEsplora } from "./esplora.ts";
export { ExpoStandIn } from "./expo.ts";
export { PracticePhone } from "./phone.ts";
export { tellStory } from "./story.ts";
