// Safe's own deployments. Addresses and code hashes are those of @safe-global/safe-deployments 1.37,
// and the proxies' hashes are of the artifacts that Safe publishes for each version.
import { parseAbi } from "viem";
import type { Hex } from "../../../lib/evm/addresses.ts";

export const ZERO: Hex = "0x0000000000000000000000000000000000000000";

export const SAFE_ABI = parseAbi([
  "function getOwners() view returns (address[])",
  "function getThreshold() view returns (uint256)",
  "function nonce() view returns (uint256)",
  "function getModulesPaginated(address start, uint256 pageSize) view returns (address[], address)",
  "function setup(address[] owners, uint256 threshold, address to, bytes data, address fallbackHandler, address paymentToken, uint256 payment, address paymentReceiver)",
  "function execTransaction(address to, uint256 value, bytes data, uint8 operation, uint256 safeTxGas, uint256 baseGas, uint256 gasPrice, address gasToken, address refundReceiver, bytes signatures) payable returns (bool)",
  "function createProxyWithNonce(address singleton, bytes initializer, uint256 saltNonce) returns (address)",
]);

export const SLOTS = {
  singleton: "0x0",
  guard: "0x4a204f620c8c5ccdca3fd54d003badd85ba500436a431f0cbda4f558c93c34c8",
  handler: "0x6c9a6c4a39284e37ed1cf53d337577d14212a4870fb976a4366c693b939918d5",
};

/**
 * Of versions 1.5.0, 1.4.1 and 1.3.0. The code is checked because a fake Safe could report the
 * right owners and still obey someone else.
 */
export const CODE_HASHES = {
  proxy: [
    "0x4e381985ca68b3e5d27b4425fa581c19cf33146d3f887a3cfca96f55528ea46f",
    "0xd7d408ebcd99b2b70be43e20253d6d92a8ea8fab29bd3be7f55b10032331fb4c",
    "0xb89c1b3bdf2cf8827818646bce9a8f6e372885f8c55e5c07acbd307cb133b000",
  ],
  /** Safe and SafeL2 of each. */
  singleton: [
    "0xdda019cbd7c867a533a2a86e5c53434fdc50b13122b5a5ddb4a8df61b31c20f2",
    "0x180193227186ccb85316c94db1f0d156ed932b14712cfaac78901899178572dc",
    "0x1fe2df852ba3299d6534ef416eefa406e56ced995bca886ab7a553e6d0c5e1c4",
    "0xb1f926978a0f44a2c0ec8fe822418ae969bd8c3f18d61e5103100339894f81ff",
    "0xbba688fbdb21ad2bb58bc320638b43d94e7d100f6f3ebaab0a4e4de6304b1c2e",
    "0x21842597390c4c6e3c1239e434a682b054bd9548eee5e9b1d6a4482731023c0f",
  ],
  handler: [
    "0x3c6a85bcf7b563daa624b884b4e9a1b9fa5371edde7be945d998071a48f28bbc",
    "0x7c6007a5d711cea8dfd5d91f5940ec29c7f200fe511eb1fc1397b367af3c42f9",
    "0x03e69f7ce809e81687c69b19a7d7cca45b6d551ffdec73d9bb87178476de1abf",
  ],
};

export interface Release {
  version: string;
  factory: Hex;
  factoryHash: Hex;
  /** SafeL2, which every chain's indexers understand. */
  singleton: Hex;
  handler: Hex;
  /** The hash of the proxy's creation code. It lets us compute an address without trusting a node. */
  initHash: Hex;
}

/** A new Safe uses the first of these that is deployed on the chain. */
export const RELEASES: Release[] = [
  {
    version: "1.5.0",
    factory: "0x14f2982d601c9458f93bd70b218933a6f8165e7b",
    factoryHash: "0x967dae4cda22b0c9ef7f31b010bdc1ceb0af9904b0c3dc060b5302e4c18a4529",
    singleton: "0xedd160febbd92e350d4d398fb636302fccd67c7e",
    handler: "0x3efcbb83a4a7afcb4f68d501e2c2203a38be77f4",
    initHash: "0xc00f8ed2d8e1bacf9a81836a956d9be01fbb50416bce76c09d18859e6bb6d223",
  },
  {
    version: "1.4.1",
    factory: "0x4e1dcf7ad4e460cfd30791ccc4f9c8a4f820ec67",
    factoryHash: "0x50c3cdc4074750a7a974204a716c999edd37482f907608d960b2b025ee0b3317",
    singleton: "0x29fcb43b46531bca003ddc8fcb67ffe91900c762",
    handler: "0xfd0732dc9e303f09fcef3a7388ad10a83459ec99",
    initHash: "0xe298282cefe913ab5d282047161268a8222e4bd4ed106300c547894bbefd31ee",
  },
];
