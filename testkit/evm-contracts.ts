// Tiny contracts that move ETH or forge logs, as bytecode, and a tower behind a provider.
import { encodeAbiParameters } from "viem";
import { BOB, CAROL, towerOnAnvil } from "./anvil.ts";
import { Provider } from "./evm-servers.js";
import { started } from "./stage.ts";

export const TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef";

/** The calldata that each of these contracts takes. */
export const order = (to, value) =>
  encodeAbiParameters([{ type: "address" }, { type: "uint256" }], [to, value]);

// call(gas(), to, value, 0, 0, 0, 0)
const PAY = "5f5f5f5f6020355f355af1";

/** Hands its calldata on with `opcode`, and succeeds whatever becomes of that. */
const relay = (target, value, opcode) =>
  `0x365f5f375f5f365f${value}73${target.slice(2)}5a${opcode}00`;

export const CODE = {
  pays: `0x${PAY}00`,
  paysThenReverts: `0x${PAY}5f5ffd`,
  selfDestructs: "0x5f35ff",
  // create(value, 0, 0)
  creates: "0x5f5f602035f000",
  calls: (target) => relay(target, "5f", "f1"),
  delegates: (target) => relay(target, "", "f4"),
  /** With `value` as the value of the CALLCODE. */
  callsCode: (target) => relay(target, "602035", "f2"),
  /** Logs a transfer of 1 from `from`. `end` says how it answers any call: by default, with nothing. */
  forges: (from, end = "00") =>
    `0x60015f5273${BOB.slice(2)}73${from.slice(2)}7f${TRANSFER.slice(2)}60205fa3${end}`,
};

/** Mines a block in which so many new tokens each log a transfer to `wallet`, and say that it has 1. */
export async function airdrop(anvil, wallet, count) {
  const code = CODE.forges(CAROL, "60205ff3").replace(BOB.slice(2), wallet.slice(2));
  for (let n = 0; n < count; n++) {
    const to = `0x${String(1000 + n).padStart(40, "0")}`;
    await anvil.rpc("anvil_setCode", to, code);
    await anvil.submit({ from: CAROL, to, gas: "0x10000" });
  }
  await anvil.mine();
}

/** Mines a transaction in which `sponsor`, as its first, carries others' EIP-7702 authorizations. */
export async function carry(anvil, sponsor, authorizationList) {
  const fees = { gas: 300_000n, maxFeePerGas: 10n ** 10n, maxPriorityFeePerGas: 1n };
  const transaction = { type: "eip7702", chainId: 8453, nonce: 0, to: CAROL, authorizationList };
  await anvil.rpc(
    "eth_sendRawTransaction",
    await sponsor.signTransaction({ ...transaction, ...fees }),
  );
  await anvil.mine();
}

const refusing =
  (pattern) =>
  ({ method }) =>
    pattern.test(method) ? { error: { code: -32601, message: "Method not found" } } : undefined;

/** What a provider offers of traces, as its `meddle`. */
export const TRACING = {
  callTracer: refusing(/^trace_/),
  trace_block: refusing(/^debug_/),
  none: refusing(/^(trace|debug)_/),
};

/** `query` ends the source's URL. */
export async function towerBehindProvider(meddle = undefined, query = "") {
  let provider;
  const world = await towerOnAnvil({
    async sources(anvil) {
      provider = Object.assign(await started(new Provider(anvil.url)), { meddle });
      return [`base=evm:${provider.url}${query}`];
    },
  });
  const { anvil, synced, until } = world;
  return Object.assign(world, {
    provider,
    /** Gives an address code and ETH, in a block that the tower has read. */
    async place(address, code, wei = 0n) {
      await anvil.rpc("anvil_setCode", address, code);
      await anvil.rpc("anvil_setBalance", address, `0x${wei.toString(16)}`);
      await anvil.mine();
      await synced();
    },
    /** Waits until every cold wallet's balance has been compared at the tip. */
    async compared() {
      await synced();
      const height = await anvil.height();
      await until(async () => {
        const rows = await world.tower.store.db
          .selectFrom("wallet_checkpoints")
          .selectAll()
          .execute();
        const isDone = (row) =>
          row.height === height && row.rewound_to === null && row.readings !== "{}";
        return rows.length > 0 && rows.every(isDone);
      });
    },
  });
}
