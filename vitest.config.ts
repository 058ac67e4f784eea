import { defineConfig } from "vitest/config";

/** These run on both databases. The rest need none, or choose their own. */
const BEHAVIOUR = `access accounts alerts audit billing bitcoin-wallets commitments cosigner-rules
  cosigner-spends delivery events gas machines safe
  evm-sources evm-wallets fee-wallet following health model node notify pool protocol pruning
  rescue-arming rescue-policies rescue-race rescue-sources rewind-import source-contract stream
  trees vault-api wallet-node webhooks`;

const common = { testTimeout: 240_000, hookTimeout: 60_000, setupFiles: "test/support/setup.ts" };

export default defineConfig({
  test: {
    globalSetup: "test/support/postgres-server.ts",
    projects: [
      { test: { ...common, name: "sqlite", include: ["test/*.test.ts"] } },
      {
        test: {
          ...common,
          name: "postgres",
          include: BEHAVIOUR.split(/\s+/).map((name) => `test/${name}.test.ts`),
          env: { TEST_DATABASE: "postgres" },
        },
      },
    ],
  },
});
