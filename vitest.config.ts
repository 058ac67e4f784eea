import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";

/** These run on both databases. The rest need none, or choose their own. */
const BEHAVIOUR = `access accounts alerts audit backups billing bitcoin-wallets bitgo-guard bitgo-tokens bitgo-wallets busy-mempool commitments
  cosigner-changes cosigner-crash cosigner-layouts cosigner-rules cosigner-spends delivery drill electrum events evm-balances evm-drains evm-sources evm-wallets
  failing-features fee-wallet following gas gas-freeze health heavy-requests holds idle-networks incidents lasting leaving
  limited-sources machines model node notify partner-orders partners peers pert-guard pert-routes pool protection protocol pruning rescue-arming rescue-policies
  rescue-race rescue-sources rewind-import rotation safe safe-drains safe-program screening sealed source-contract spreadsheets stream throttling
  timelocks tracker trees upgrade vault-api wallet-exports wallet-model wallet-node web-push webhooks`;

/** It replaces a module, which the files after it must not see. */
const MOCKING = "test/lib/planner-store.test.ts";

/** Random runs and failovers, which take long by their nature. */
const ENDURANCE = ["test/endurance/*.test.ts"];

/** BitGo's SDK is large, so it is installed apart: `npm ci --prefix testkit/bitgo-sdk`. */
const BITGO_SDK = ["test/bitgo-sdk/*.test.ts"];

// Loading the tower afresh for each file would take a tenth of the run.
const common = {
  isolate: false,
  testTimeout: 400_000,
  hookTimeout: 60_000,
  setupFiles: "testkit/setup.ts",
};

export default defineConfig({
  test: {
    globalSetup: "testkit/postgres-server.ts",
    // Much of a test is waiting for another process.
    maxWorkers: Math.min(2 * availableParallelism(), 12),
    projects: [
      {
        test: {
          ...common,
          name: "sqlite",
          include: ["test/**/*.test.ts"],
          exclude: [MOCKING, ...ENDURANCE, ...BITGO_SDK],
        },
      },
      { test: { ...common, name: "mocking", include: [MOCKING], isolate: true } },
      { test: { ...common, name: "endurance", include: ENDURANCE } },
      { test: { ...common, name: "bitgo-sdk", include: BITGO_SDK } },
      {
        test: {
          ...common,
          name: "postgres",
          include: BEHAVIOUR.split(/\s+/).map((name) => `test/**/${name}.test.ts`),
          env: { TEST_DATABASE: "postgres" },
        },
      },
    ],
  },
});
