// The package's `belfry-watchtower/vault`. docs/vaults.md has an example.

export { type Created, checkMainnet, createVault, type VaultOptions } from "./create.ts";
export { toDot, toSvg } from "./drawing.ts";
export { EphemeralKey } from "./ephemeral.ts";
export { VaultError } from "./errors.ts";
export { type Finalised, finaliseFunding, finaliseSpend } from "./finalise.ts";
export { FILES, VaultFolder } from "./folder.ts";
export { readListed } from "./formats.ts";
export type { CoinFunding, Funding, PsbtFunding } from "./funding.ts";
export { detailsLacking, type FundingDetails } from "./funding-details.ts";
export {
  type GuardFile,
  guardedTree,
  guardFileOf,
  readGuardFile,
  writeGuardFile,
} from "./guard-file.ts";
export { LOOKAHEAD, type OutlineNode, outlineOf } from "./outline.ts";
export { type Draft, Plan } from "./plan.ts";
export {
  balancesOf,
  blocksLeft,
  type Holding,
  type Move,
  nextSteps,
  type Position,
  positionOf,
  stepsToCold,
  unspentIn,
} from "./position.ts";
export { PROTOTYPE_WARNING, type Prototype } from "./python-vaults.ts";
export type { Progress } from "./signatures.ts";
export { type SpendOptions, spendPsbt, type Unsigned } from "./spend.ts";
export {
  BURN_WARNING,
  readBurns,
  readStore,
  verifyStore,
  writeBurns,
  writeStore,
} from "./store.ts";
export { survey } from "./survey.ts";
export type { Choices, Terms } from "./terms.ts";
export { type Coin, goesCold, isOpening, makerOf, parentOf, type Step, Tree } from "./tree.ts";
export { beginVault, type CosignRequest, cosign, finishVault, readRequest } from "./two-party.ts";
export type { Vault } from "./vault.ts";
export { cautionsOf } from "./vault.ts";
export type { WalletChoices, Wallets } from "./wallets.ts";
