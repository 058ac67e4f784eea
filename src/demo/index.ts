export { PracticeChain, type PracticeVault } from "./chain.ts";
export { PracticeEsplora } from "./esplora.ts";
export { ExpoStandIn } from "./expo.ts";
export { PracticeOwner } from "./owner.ts";
export { PracticePhone } from "./phone.ts";
export { exported, newRescuable } from "./rescues.ts";
export { Receiver } from "./stand-in.ts";
export { tellStory } from "./story.ts";
