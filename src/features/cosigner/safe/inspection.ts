// Reads a Safe's state from the chain.
import {
  concat,
  decodeFunctionResult,
  encodeFunctionData,
  getCreate2Address,
  keccak256,
  zeroHash,
} from "viem";
import type { z } from "zod";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { at } from "../../../core/chain/evm-sending.ts";
import type { BlockId } from "../../../core/chain/sources/source.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { data, quantity } from "../../../lib/evm/blocks.ts";
import { SAFE_ABI as abi, CODE_HASHES, RELEASES, type Release, SLOTS, ZERO } from "./contracts.ts";

const FIRST_MODULE = "0x0000000000000000000000000000000000000001";

/** A node that is behind the Safe's deployment answers `0x`, which says nothing about the Safe. */
const words = data.refine((result) => result !== "0x");

export const lower = (address: string): Hex => address.toLowerCase() as Hex;

/** Undefined where there is no contract. */
export async function codeHashAt(
  evmClient: EvmClient,
  address: Hex,
  block?: BlockId,
): Promise<Hex | undefined> {
  const code = await evmClient.call(data, "eth_getCode", address, at(block));
  return code === "0x" ? undefined : keccak256(code);
}

export async function nonceOf(evmClient: EvmClient, to: Hex, block?: BlockId): Promise<number> {
  const call = { to, data: encodeFunctionData({ abi, functionName: "nonce" }) };
  return Number(await evmClient.call(quantity, "eth_call", call, at(block)));
}

export async function ownersOf(
  evmClient: EvmClient,
  to: Hex,
): Promise<{ owners: Hex[]; threshold: number }> {
  const ask = <T>(schema: z.ZodType<T>, functionName: "getOwners" | "getThreshold"): Promise<T> =>
    evmClient.call(
      schema,
      "eth_call",
      { to, data: encodeFunctionData({ abi, functionName }) },
      "latest",
    );
  const owners = decodeFunctionResult({
    abi,
    functionName: "getOwners",
    data: await ask(words, "getOwners"),
  });
  return { owners: owners.map(lower), threshold: Number(await ask(quantity, "getThreshold")) };
}

/** Undefined if this is a genuine Safe from which only two of its three owners can spend. */
export async function whyUnfit(evmClient: EvmClient, safe: Hex): Promise<string | undefined> {
  const stored = async (slot: string): Promise<Hex> =>
    `0x${(await evmClient.call(quantity, "eth_getStorageAt", safe, slot, "latest")).toString(16).padStart(40, "0").slice(-40)}`;
  const isKnown = async (part: keyof typeof CODE_HASHES, address: Hex): Promise<boolean> =>
    CODE_HASHES[part].includes((await codeHashAt(evmClient, address)) ?? "");
  if (
    !(await isKnown("proxy", safe)) ||
    !(await isKnown("singleton", await stored(SLOTS.singleton)))
  ) {
    return `it is not a Safe of version 1.3.0, 1.4.1 or 1.5.0 on ${evmClient.name}`;
  }
  const { owners, threshold } = await ownersOf(evmClient, safe);
  if (threshold !== 2 || owners.length !== 3)
    return `it is ${threshold}-of-${owners.length}, and has to be 2-of-3`;

  const functionName = "getModulesPaginated";
  const call = {
    to: safe,
    data: encodeFunctionData({ abi, functionName, args: [FIRST_MODULE, 1n] }),
  };
  const [[module]] = decodeFunctionResult({
    abi,
    functionName,
    data: await evmClient.call(data, "eth_call", call, "latest"),
  });
  if (module) return `it has the module ${lower(module)}, which can spend without its owners`;
  const [guard, handler] = [await stored(SLOTS.guard), await stored(SLOTS.handler)];
  if (guard !== ZERO) return `it has the guard ${guard}, which could block a recovery`;
  if (handler === ZERO || (await isKnown("handler", handler))) return undefined;
  return `its fallback handler ${handler} is not Safe's own, and could sign for it`;
}

interface Deployment {
  address: Hex;
  to: Hex;
  data: Hex;
}

function deploymentBy(
  { factory, singleton, handler, initHash }: Release,
  owners: Hex[],
): Deployment {
  const setup = encodeFunctionData({
    abi,
    functionName: "setup",
    args: [owners, 2n, ZERO, "0x", handler, ZERO, 0n, ZERO],
  });
  // Belfry's key is new, so the owners alone make the address unique.
  const salt = keccak256(concat([keccak256(setup), zeroHash]));
  return {
    address: lower(getCreate2Address({ from: factory, salt, bytecodeHash: initHash })),
    to: factory,
    data: encodeFunctionData({
      abi,
      functionName: "createProxyWithNonce",
      args: [singleton, setup, 0n],
    }),
  };
}

/** Where Belfry may have deployed a Safe of these owners: one address for each version. */
export const addressesOfNewSafe = (owners: Hex[]): Hex[] =>
  RELEASES.map((release) => deploymentBy(release, owners).address);

/** The call that deploys a Safe of these owners, and its address. Undefined on a chain without a factory. */
export async function deploymentOf(
  evmClient: EvmClient,
  owners: Hex[],
): Promise<Deployment | undefined> {
  for (const release of RELEASES) {
    const { factory, factoryHash, singleton, handler } = release;
    if ((await codeHashAt(evmClient, factory)) !== factoryHash) continue;
    if (!CODE_HASHES.singleton.includes((await codeHashAt(evmClient, singleton)) ?? "")) continue;
    if (!CODE_HASHES.handler.includes((await codeHashAt(evmClient, handler)) ?? "")) continue;
    return deploymentBy(release, owners);
  }
  return undefined;
}
