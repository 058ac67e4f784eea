// A node cannot list an account's tokens, but every token logs whom it pays.
import { z } from "zod";
import type { EvmClient } from "../../../core/chain/evm-client.ts";
import { numbered } from "../../../core/chain/sources/evm-rpc.ts";
import { Unanswered } from "../../../lib/errors.ts";
import type { Hex } from "../../../lib/evm/addresses.ts";
import { address, count, word } from "../../../lib/evm/blocks.ts";
import { TRANSFER } from "../../../lib/evm/logs.ts";

/** ERC-1155's `TransferSingle` and `TransferBatch`. */
const MULTI_TOKEN_TRANSFERS = [
  "0xc3d58168c5ae7397731d063d5bbf3d657854427343f4c083240f7aacaa2d0f62",
  "0x4a39dc06d4c0dbc64b70af90fd698a233a518aa5d07e595d983b8c0526c8f7fb",
];

/** Providers limit the blocks of one query, some to ten, and then the whole chain would take days. */
const MAX_QUERIES = 300;

const logsSchema = z.array(z.object({ address, topics: z.array(word) }));

export interface ReceivedTokens {
  /** ERC-20 contracts. */
  tokens: Hex[];
  /** ERC-721 and ERC-1155 contracts. */
  collections: Hex[];
  /** The blocks from 0 to this one were not searched. Undefined if all were. */
  unsearchedTo: number | undefined;
}

/** The contracts that logged a transfer to `account`, from the newest block back. */
export async function receivedTokens(evmClient: EvmClient, account: Hex): Promise<ReceivedTokens> {
  const payee = `0x${account.slice(2).padStart(64, "0")}`;
  const [tokens, collections] = [new Set<Hex>(), new Set<Hex>()];
  let last = await evmClient.call(count, "eth_blockNumber");
  let span = last + 1;
  for (let queries = 0; last >= 0 && span >= 1 && queries < MAX_QUERIES; queries++) {
    const first = Math.max(last - span + 1, 0);
    const range = { fromBlock: numbered(first), toBlock: numbered(last) };
    const logsOf = (topics: unknown[]) =>
      evmClient.call(logsSchema, "eth_getLogs", { ...range, topics });
    try {
      const logs = [
        ...(await logsOf([TRANSFER, null, payee])),
        ...(await logsOf([MULTI_TOKEN_TRANSFERS, null, null, payee])),
      ];
      for (const log of logs) (log.topics.length > 3 ? collections : tokens).add(log.address);
      last = first - 1;
    } catch (error) {
      if (!(error instanceof Unanswered)) throw error;
      span = Math.floor(span / 2);
    }
  }
  return {
    tokens: [...tokens],
    collections: [...collections],
    unsearchedTo: last < 0 ? undefined : last,
  };
}
