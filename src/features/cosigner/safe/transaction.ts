// A Safe transaction's hash, signatures and effects, for both the tower and the command line.
import { concat, encodeFunctionData, erc20Abi, hashTypedData, recoverAddress } from "viem";
import { sign } from "viem/accounts";
import { z } from "zod";
import { evmAddress, units } from "../../../core/http/fields.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { data } from "../../../lib/evm/blocks.ts";
import { callReader } from "../../../lib/evm/calls.ts";
import type { Asset, Effects, Payment } from "../effects.ts";
import { SAFE_ABI, ZERO } from "./contracts.ts";

const word = units.refine((given) => BigInt(given) < 2n ** 256n, "does not fit in 256 bits");

/** A spend's `body` is this, as JSON. */
export const safeTxSchema = z.object({
  to: evmAddress,
  value: word,
  data,
  operation: z.literal([0, 1]),
  safeTxGas: word,
  baseGas: word,
  gasPrice: word,
  gasToken: evmAddress,
  refundReceiver: evmAddress,
  nonce: z.int().nonnegative(),
});
export type SafeTx = z.infer<typeof safeTxSchema>;

export const ownerSignatureSchema = z.object({ signer: data, signature: data });
export type OwnerSignature = z.infer<typeof ownerSignatureSchema>;

export interface Safe {
  chainId: number;
  address: Hex;
}

const FIELD_TYPES: Record<keyof SafeTx, string> = {
  to: "address",
  value: "uint256",
  data: "bytes",
  operation: "uint8",
  safeTxGas: "uint256",
  baseGas: "uint256",
  gasPrice: "uint256",
  gasToken: "address",
  refundReceiver: "address",
  nonce: "uint256",
};

export const PLAIN = {
  value: "0",
  data: "0x",
  operation: 0,
  safeTxGas: "0",
  baseGas: "0",
  gasPrice: "0",
  gasToken: ZERO,
  refundReceiver: ZERO,
} as const;

export function transferOf(to: Hex, amount: bigint, token: Hex | undefined): Omit<SafeTx, "nonce"> {
  if (!token) return { ...PLAIN, to, value: String(amount) };
  return {
    ...PLAIN,
    to: token,
    data: encodeFunctionData({ abi: erc20Abi, functionName: "transfer", args: [to, amount] }),
  };
}

/** It does nothing, and no Safe lives to reach its nonce. */
export const testMessageOf = ({ address }: Safe): SafeTx => ({
  ...PLAIN,
  to: address,
  nonce: Number.MAX_SAFE_INTEGER,
});

/** As `eth_signTypedData_v4` takes it. */
export function typedDataOf({ chainId, address }: Safe, message: SafeTx) {
  const fields = (types: object) => Object.entries(types).map(([name, type]) => ({ name, type }));
  return {
    types: {
      EIP712Domain: fields({ chainId: "uint256", verifyingContract: "address" }),
      SafeTx: fields(FIELD_TYPES),
    },
    primaryType: "SafeTx",
    domain: { chainId, verifyingContract: address },
    message,
  };
}

export const hashOf = (safe: Safe, message: SafeTx): Hex =>
  hashTypedData(typedDataOf(safe, message) as never);

export const signHash = (hash: Hex, privateKey: Hex): Promise<Hex> =>
  sign({ hash, privateKey, to: "hex" });

/** Accepts only a plain ECDSA signature. To a Safe, other values of v mean other kinds of signature. */
export async function readSignature(hash: Hex, given: string): Promise<OwnerSignature | undefined> {
  const [, rs, v] = /^(?:0x)?([0-9a-f]{128})(00|01|1b|1c)$/.exec(given.trim().toLowerCase()) ?? [];
  const signature: Hex = `0x${rs}${v === "00" || v === "1b" ? "1b" : "1c"}`;
  const signer = rs && (await recoverAddress({ hash, signature }).catch(() => undefined));
  return signer ? { signer: signer.toLowerCase() as Hex, signature } : undefined;
}

/** The calldata of `execTransaction`. Any account may send it. */
export function executionOf(message: SafeTx, signed: OwnerSignature[]): Hex {
  const { to, value, data, operation, safeTxGas, baseGas, gasPrice, gasToken, refundReceiver } =
    message;
  const signatures = concat(
    signed.toSorted((a, b) => (a.signer < b.signer ? -1 : 1)).map(({ signature }) => signature),
  );
  const gas = [
    BigInt(safeTxGas),
    BigInt(baseGas),
    BigInt(gasPrice),
    gasToken,
    refundReceiver,
  ] as const;
  return encodeFunctionData({
    abi: SAFE_ABI,
    functionName: "execTransaction",
    args: [to, BigInt(value), data, operation, ...gas, signatures],
  });
}

const readTokenCall = callReader([
  "function transfer(address to, uint256 value)",
  "function approve(address spender, uint256 value)",
  "function increaseAllowance(address spender, uint256 value)",
]);

const ALLOWANCES: Record<string, Payment["allowance"]> = {
  approve: "set",
  increaseAllowance: "raise",
};

/**
 * Decodes a token call only in its canonical encoding: a contract might act on bytes that we
 * ignore.
 */
export function tokenCallOf({
  data,
  operation,
  value,
}: SafeTx): { to: Hex; amount: string; allowance: Payment["allowance"] } | undefined {
  const exact = operation === 0 && value === "0" && /^0x[0-9a-f]{8}0{24}[0-9a-f]{104}$/.test(data);
  const call = exact ? readTokenCall(data) : undefined;
  return (
    call && {
      to: `0x${data.slice(34, 74)}`,
      amount: String(call.args[1]),
      allowance: ALLOWANCES[call.name],
    }
  );
}

export const etherAsset = (network: string): Asset => ({
  id: network,
  symbol: "ETH",
  decimals: 18,
});

/** `token` is the called contract, if that is known to be an ERC-20. */
export function safeEffects(
  network: string,
  safe: Hex,
  message: SafeTx,
  token: Asset | undefined,
): Effects {
  const { to, value, data, operation, safeTxGas, baseGas, gasPrice, gasToken, refundReceiver } =
    message;
  const effects: Effects = { payments: [], fee: null, oddities: [] };
  const call = token && to !== safe ? tokenCallOf(message) : undefined;
  if (token && call) {
    const allowance = call.allowance && { allowance: call.allowance };
    if (call.to !== safe)
      effects.payments.push({
        asset: token,
        amount: call.amount,
        to: call.to,
        payee: call.to,
        ...allowance,
      });
  } else if (to !== safe)
    effects.payments.push({
      asset: etherAsset(network),
      amount: operation === 0 ? value : "0",
      to,
      payee: to,
    });

  const input = `the data ${data.slice(0, 330)}${data.length > 330 ? `… (${data.length / 2 - 1} bytes)` : ""}`;
  if (operation === 1)
    effects.oddities.push(
      `Run the code at ${to} as the Safe itself, with ${input}. It can take everything.`,
    );
  else if (to === safe && data !== "0x")
    effects.oddities.push(
      `Change the Safe itself, with ${input}. That can hand it to someone else.`,
    );
  else if (!call && data !== "0x")
    effects.oddities.push(
      `Call ${to} with ${input}, which Belfry cannot read. It may move any token.`,
    );
  if (
    [safeTxGas, baseGas, gasPrice, gasToken, refundReceiver].some((field) => BigInt(field) > 0n)
  ) {
    const [payee, coin] = [
      refundReceiver === ZERO ? "whoever sends it" : refundReceiver,
      gasToken === ZERO ? "wei" : `base units of ${gasToken}`,
    ];
    effects.oddities.push(
      `Refund gas from the Safe to ${payee}, at ${gasPrice} ${coin} a unit, for ${baseGas} units more than are used. Its call gets ${safeTxGas} units, and may fail.`,
    );
  }
  return effects;
}
