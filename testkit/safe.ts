// Safe's real contracts on anvil, at the addresses that they have on public chains.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import {
  decodeFunctionResult,
  encodeFunctionData,
  keccak256,
  numberToHex,
  toHex,
  zeroAddress,
} from "viem";
import { privateKeyToAccount } from "viem/accounts";
import { ALICE, ETH, startAnvil } from "./anvil.ts";
import { TestClock } from "./clock.ts";
import { Provider } from "./evm-servers.js";
import { COSIGNING, gather, handleOn } from "./guarded.ts";
import { ROOT } from "./needs.ts";
import { started } from "./stage.ts";
import { startTower } from "./tower.ts";

const artifact = (path) =>
  JSON.parse(
    readFileSync(
      join(
        ROOT,
        `node_modules/@safe-global/safe-smart-account/build/artifacts/contracts/${path}.json`,
      ),
      "utf8",
    ),
  );

const [FACTORY, SINGLETON, HANDLER] = [
  "0x14F2982D601c9458F93bd70B218933A6f8165e7b",
  "0xEdd160fEBBD92E350D4D398fb636302fccd67C7e",
  "0x3EfCBb83A4A7AfcB4F68D501E2c2203a38be77f4",
];
const CONTRACTS = {
  [FACTORY]: artifact("proxies/SafeProxyFactory.sol/SafeProxyFactory"),
  [SINGLETON]: artifact("SafeL2.sol/SafeL2"),
  [HANDLER]: artifact("handler/CompatibilityFallbackHandler.sol/CompatibilityFallbackHandler"),
};
const abi = [...CONTRACTS[SINGLETON].abi, ...CONTRACTS[FACTORY].abi];
export const safeCall = (functionName, ...args) => encodeFunctionData({ abi, functionName, args });

export const [USER, BACKUP, THIRD] = ["user", "backup", "third"].map((seed) => {
  const secret = keccak256(toHex(seed));
  const account = privateKeyToAccount(secret);
  return { ...account, secret, address: account.address.toLowerCase() };
});

export async function anvilWithSafe(clock = undefined, chainId = 31337) {
  const anvil = await startAnvil(clock, chainId);
  for (const [address, { deployedBytecode }] of Object.entries(CONTRACTS))
    await anvil.rpc("anvil_setCode", address, deployedBytecode);
  await anvil.mine();
  const read = async (to, functionName, ...args) =>
    decodeFunctionResult({
      abi,
      functionName,
      data: await anvil.rpc("eth_call", { to, data: safeCall(functionName, ...args) }, "latest"),
    });
  let salt = 0n;
  return Object.assign(anvil, {
    source: `local=evm:${anvil.url}`,
    read,
    balanceOf: async (address) => BigInt(await anvil.rpc("eth_getBalance", address, "latest")),
    tokensOf: async (token, address) =>
      BigInt(
        await anvil.rpc(
          "eth_call",
          { to: token.address, data: token.data("balanceOf", address) },
          "latest",
        ),
      ),
    pool: async () =>
      Object.values((await anvil.rpc("txpool_content")).pending).flatMap(Object.values),
    setBaseFee: (gwei) =>
      anvil.rpc("anvil_setNextBlockBaseFeePerGas", numberToHex(gwei * 10n ** 9n)),

    async newSafe(owners, threshold = 2n, handler = HANDLER) {
      const setup = safeCall(
        "setup",
        owners,
        threshold,
        zeroAddress,
        "0x",
        handler,
        zeroAddress,
        0n,
        zeroAddress,
      );
      const args = [SINGLETON, setup, salt++];
      const address = await read(FACTORY, "createProxyWithNonce", ...args);
      await anvil.send({
        from: ALICE,
        to: FACTORY,
        data: safeCall("createProxyWithNonce", ...args),
      });
      return address.toLowerCase();
    },

    /** Two owners act without Belfry. The contract itself says what they sign. */
    async execute(safe, { to, value = 0n, data = "0x" }, signers = [USER, BACKUP]) {
      const call = [to, value, data, 0, 0n, 0n, 0n, zeroAddress, zeroAddress];
      const hash = await read(safe, "getTransactionHash", ...call, await read(safe, "nonce"));
      const sorted = signers.toSorted((a, b) => (a.address < b.address ? -1 : 1));
      const signatures = await Promise.all(
        sorted.map(async (signer) => (await signer.sign({ hash })).slice(2)),
      );
      return anvil.send({
        from: ALICE,
        to: safe,
        data: safeCall("execTransaction", ...call, `0x${signatures.join("")}`),
      });
    },
  });
}

export const OWNERS = { network: "local", userKey: USER.address, backupKey: BACKUP.address };

/** Adds what a test needs to a world that has `anvil` and a team. */
export function withSafes(world) {
  const { anvil, owner } = world;
  /** Mines whatever the tower sends, until `check` holds. */
  const mining = (check) =>
    world.until(async () => {
      if ((await anvil.pool()).length > 0) await anvil.mine();
      return check();
    });
  const handle = (id) => {
    const wallet = handleOn(world, id, async ({ typedData }) => ({
      signature: await USER.signTypedData(typedData),
    }));
    const settles = ({ id }, state = "confirmed") =>
      mining(async () => {
        const spend = await owner.get(`spends/${id}`);
        return spend.state === state && spend;
      });
    return {
      ...wallet,
      settles,
      holds: (total, n = 0) =>
        world.until(async () => (await wallet.balance(n))?.total === String(total)),
    };
  };
  return Object.assign(world, { mining, handle });
}

/** With `hasProvider`, the tower reaches anvil through a `provider` that can be made to fail. */
export async function towerWithSafe({ query = "", hasProvider = false, ...options } = {}) {
  const clock = new TestClock();
  const anvil = await anvilWithSafe(clock, options.chainId);
  const provider = hasProvider && (await started(new Provider(anvil.url)));
  const world = await startTower({
    clock,
    sources: () => [(provider ? `local=evm:${provider.url}` : anvil.source) + query],
    settled: false,
    ...COSIGNING,
    ...options,
  });
  return withSafes(Object.assign(world, { anvil, provider }, await gather(world)));
}

/** With a deployed Safe of 10 ETH, and a station of 1. */
export async function guardedSafe(options = {}) {
  const world = await towerWithSafe(options);
  const { owner, anvil } = world;
  const wallet = world.handle(
    (await owner.post("guarded-wallets", { name: "Operations", ...OWNERS })).id,
  );
  const [station] = (await owner.get("gas-stations")).stations;
  await anvil.pay(ALICE, station.address, ETH);
  const address = await world.mining(async () => (await owner.get(wallet.path)).address);
  await anvil.pay(ALICE, address, 10n * ETH);
  await wallet.holds(10n * ETH);
  return Object.assign(world, { wallet, station, address });
}

export const paying = (address, amount, token = undefined) => ({
  recipients: [{ address, amount: String(amount), asset: token && `local:${token.address}` }],
});
