import { expect } from "vitest";
import { BOB, testWithAnvil as test } from "../../../testkit/anvil.ts";
import { OWNERS, towerWithSafe } from "../../../testkit/safe.ts";

test("a withdrawal is refused while a Safe on the station's chain is frozen", async () => {
  const { owner } = await towerWithSafe();
  const [owned, safe] = [
    await owner.post("gas-stations", { network: "local" }),
    await owner.post("guarded-wallets", { name: "Frozen", ...OWNERS }),
  ];
  await owner.post(`guarded-wallets/${safe.id}/freeze`);
  expect(
    await owner.call("POST", `gas-stations/${owned.id}/withdrawals`, { address: BOB }),
  ).toMatchObject({ status: 403, body: { code: "FROZEN" } });
});
