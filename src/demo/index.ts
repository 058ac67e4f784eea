export { PracticeChain, type PracticeVault } from "./chain.ts";
export { PracticeEsplora } from "./esplora.ts";
export { ExpoStandIn } from "./expo.ts";
export { PracticeOwner } from "./owner.ts";
export { PracticePhone } from "./phone.ts";
export { Receiver } from "./receiver.ts";
export { exported, newRescuable } from "./rescues.ts";
export { tellStory } from "./story.ts";
