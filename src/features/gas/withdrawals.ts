import { announce, type Caller } from "../../core/accounts/index.ts";
import { gasFor, marketOf } from "../../core/chain/evm-sending.ts";
import type { Once } from "../../core/http/idempotency.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { larger, sum } from "../../lib/amounts.ts";
import type { Hex } from "../../lib/evm/addresses.ts";
import { quantity } from "../../lib/evm/blocks.ts";
import { type GuardedGasParts, whyFrozen } from "./guard.ts";
import { openJobs, queue } from "./jobs.ts";
import { inEth, type Station } from "./stations.ts";

/** How many times the current fee is kept back, for fee bumps and for a rollup's data charge. */
const MARGIN = 8n;

/** Queues a withdrawal. Returns the job's id, which is the same for a repeated request. */
export async function withdraw(
  parts: GuardedGasParts,
  caller: Caller,
  station: Station,
  { address, amount }: { address: Hex; amount?: string | undefined },
  once: Once,
): Promise<number> {
  const { store, clock, evmClients } = parts;
  const { id: stationId, network } = station;
  const earlier = await once.earlier(store.db);
  if (earlier !== undefined) return earlier;
  const evmClient = evmClients.find(({ name }) => name === network);
  if (!evmClient) throw new Refusal(409, `The chain ${network} is off.`);
  if (BigInt(address) === 0n || amount === "0")
    throw new Refusal(400, `${amount === "0" ? "amount" : "address"}: must not be zero`);
  const balance = await evmClient.call(quantity, "eth_getBalance", station.address, "latest");
  const gas = await gasFor(evmClient, station.address, {
    to: address,
    value: balance > 0n ? 1n : 0n,
    data: "0x",
  });
  if (typeof gas === "string") throw new Refusal(409, `address: it does not take ETH (${gas})`);
  const { baseFee, tip } = await marketOf(evmClient);

  return store.write((tx) =>
    once.make(tx, async () => {
      const frozen = await whyFrozen(parts, tx.db, station);
      if (frozen)
        throw new Refusal(403, `${frozen} Until that ends, nothing can be withdrawn.`, {
          code: "FROZEN",
        });
      const promised = (await openJobs(tx.db, station)).map(({ cost, value }) =>
        larger(BigInt(cost), BigInt(value)),
      );
      const spare = larger(balance - sum(promised) - MARGIN * gas * (baseFee + tip), 0n);
      const value = BigInt(amount ?? spare);
      if (value > spare || value === 0n) {
        throw new Refusal(
          409,
          `The station has ${inEth(spare)} to spare after a margin for the fee, which is not enough.`,
          { code: "INSUFFICIENT_FUNDS" },
        );
      }
      const request = {
        purpose: "withdrawal",
        subject: "withdrawal",
        recipient: address,
        value: String(value),
        data: "0x",
      } as const;
      const { id } = await queue(tx, station, request, clock.now());
      const title = `${inEth(value)} is being withdrawn from the gas station on ${network}, to ${address}`;
      await announce(tx, parts, caller, {
        type: "gas.withdrawing",
        network,
        title,
        data: { stationId, jobId: id, address, amount: request.value },
      });
      return id;
    }),
  );
}
