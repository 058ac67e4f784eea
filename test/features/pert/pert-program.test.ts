import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect } from "vitest";
import { ALICE, account, ETH } from "../../../testkit/anvil.ts";
import { OTHER, PAYEE } from "../../../testkit/guarded.ts";
import { startNode, testWithNode } from "../../../testkit/node.ts";
import { pairDevice, payment } from "../../../testkit/pert.ts";
import { launch } from "../../../testkit/program.ts";
import { anvilWithSafe, withSafes } from "../../../testkit/safe.ts";
import { cosigningProgram, endow, received } from "../../../testkit/wallet-commands.ts";

const SUPPLIER = account("e5");

testWithNode(
  "a Pert program pays from pairing to confirmation, on Bitcoin and on anvil",
  async () => {
    const [node, anvil] = await Promise.all([startNode(), anvilWithSafe()]);
    const program = await cosigningProgram(node.source(), ["--source", anvil.source]);
    const world = withSafes(Object.assign(program, { anvil }));
    const { owner, sam, command, cwd } = world;
    await world.run.printed(/Watching regtest/);
    const flags = [];
    for (const network of ["regtest", "local"]) {
      const [user, backup] = await Promise.all(
        ["user", "backup"].map((name) =>
          command("key", `${network}-${name}.key`, "--network", network),
        ),
      );
      const keys = ["--network", network, "--user-key", user, "--backup-key", backup];
      await command("create", `First on ${network}`, ...keys, "--sheet", `${network}.json`);
      flags.push("--sheet", `${network}.json`, "--key", `${network}-user.key`);
    }
    const token = await anvil.token(ALICE);
    const asset = `local:${token.address}`;
    await owner.post("rules", { type: "amount", asset, limit: "1000", action: "deny" });
    for (const limit of ["regtest=0.005btc", "local=1eth", `${asset}=500`])
      flags.push("--max-spend", limit, "--max-total", limit);
    flags.push("--max-fee", "5000", "--any-payee", "--state", "agent", "--interval", "0.3");
    expect((await world.attempt("agent", ...flags)).stderr).toContain("needs a spender's API key");
    const { apiKey } = await sam.post("keys", { scopes: ["cosigner:read", "spends:write"] });
    const env = { BELFRY_API_KEY: apiKey };
    const agent = launch(["wallet", "agent", "--tower", world.url, ...flags], { cwd, env });

    // From here on, the program uses only Pert's routes.
    const pert = await pairDevice(owner);
    await anvil.pay(
      ALICE,
      (await pert.get("gas_station")).gas_station.assets[0].belfry.address,
      ETH,
    );
    const vault = await pert.post("vault", { name: "Clients" });
    const bitcoin = await pert.newWallet(vault, "regtest");
    const [ether, tokens] = [
      await pert.newWallet(vault, "local"),
      await pert.newWallet(vault, asset),
    ];
    const { address } = await world.mining(async () => (await pert.wallet(ether)).primary_address);
    await endow(node, [bitcoin.primary_address.address]);
    await anvil.pay(ALICE, address, 5n * ETH);
    await token.call(ALICE, "transfer", address, 900n);
    await world.until(async () => (await pert.get("transactions?status=completed")).total === 3);

    // Sent back to back, as Pert allows. The second of each has to wait for the agent.
    const sent = [];
    for (const order of [
      [bitcoin, 300_000, PAYEE.address],
      [bitcoin, 100_000, OTHER.address],
      [ether, ETH, SUPPLIER],
      [tokens, 400, SUPPLIER],
    ])
      sent.push(await pert.post("transaction", payment(...order)));
    expect(sent.map(({ status }) => status)).toEqual(Array(4).fill("pending"));
    await world.until(async () => (await node.rpc("getrawmempool")).length === 2);
    await node.mine();
    for (const one of sent)
      await world.mining(async () => (await pert.statusOf(one)) === "completed");
    expect([await received(node, PAYEE), await received(node, OTHER)]).toEqual([300_000, 100_000]);
    expect([await anvil.balanceOf(SUPPLIER), await anvil.tokensOf(token, SUPPLIER)]).toEqual([
      ETH,
      400n,
    ]);

    const excess = await pert.post("transaction", payment(bitcoin, 100_000, PAYEE.address));
    await agent.printed(/Declined spend 5: .*--max-total is 0.005 BTC/);
    await world.until(async () => (await pert.statusOf(excess)) === "cancelled");

    // With the tower gone, the sheet that the agent saved recovers what is left.
    await world.run.kill();
    await agent.printed(/Cannot ask the tower.*keeps trying/);
    const sheets = readdirSync(join(cwd, "agent/sheets"));
    expect(sheets).toEqual([
      expect.stringMatching(/^local-4-/),
      expect.stringMatching(/^regtest-3-/),
    ]);
    await command(
      "recover",
      ...["--sheet", `agent/sheets/${sheets[1]}`, "--source", node.source(), "--gap", "5", "--yes"],
      ...["--user-key", "regtest-user.key", "--backup-key", "regtest-backup.key"],
      ...["--to", OTHER.address, "--fee-rate", "2"],
    );
    await node.mine();
    expect(await received(node, OTHER)).toBeGreaterThan(695_000);
    expect(agent.child.exitCode).toBeNull();
  },
);
