import { expect, test, vi } from "vitest";
import { amountIn, numberIn } from "../../src/cli/vault/inputs.ts";
import { expectedPaymentsIn } from "../../src/cli/wallet/orders.ts";
import { report } from "../../src/cli/wallet/spends.ts";
import { BOB } from "../../testkit/anvil.ts";
import { guardedTower, to } from "../../testkit/guarded.ts";

test("an amount or a rate needs no leading zero, but does need a digit", async () => {
  const pay = (amount) =>
    expectedPaymentsIn({ to: [`${BOB}=${amount}`] }, { network: "local", kind: "safe" });
  expect(amountIn("--to", ".5btc")).toBe(50_000_000n);
  expect(numberIn("--fee-rate", ".5", { whole: false })).toBe(0.5);
  expect(await pay(".5eth")).toMatchObject([{ amount: "500000000000000000" }]);
  for (const bare of ["", "."]) {
    expect(() => amountIn("--to", `${bare}btc`)).toThrow("Bad --to");
    expect(() => numberIn("--fee-rate", bare, { whole: false })).toThrow("Bad --fee-rate");
    await expect(pay(`${bare}eth`)).rejects.toThrow("Bad --to");
  }
});

test("a waiting spend is reported with its count of approvals and its reason", async () => {
  const { owner, wallet } = await guardedTower();
  await owner.post("rules", { type: "amount", limit: "5000", action: "approve", approvals: 3 });
  const spend = await wallet.pay(to(10_000));
  const log = vi.spyOn(console, "log").mockImplementation(() => undefined);
  await report(undefined, spend);
  const [[text]] = log.mock.calls;
  log.mockRestore();
  expect(text).toMatch(/It has 0 of 3 approvals.*cannot be reached.*It spends 0.0001/s);
});
