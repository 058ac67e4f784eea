import { readFileSync } from "node:fs";
import { join } from "node:path";
import { gunzipSync, gzipSync } from "node:zlib";
import { address, networks, opcodes, script, Transaction } from "bitcoinjs-lib";
import { expect, test } from "vitest";
import { exported, newRescuable } from "../../../src/demo/index.ts";
import { delayOf, scriptIn } from "../../../src/lib/bitcoin/timelocks.ts";
import { signUp } from "../../../testkit/api.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { arm, rescueTower } from "../../../testkit/rescue.ts";

const contentOf = ({ file }) => JSON.parse(gunzipSync(file).toString());
const bytesOf = (content) => Buffer.from(JSON.stringify(content));

test("a full ladder is armed, shown as bitcoinjs-lib reads it, and stored encrypted", async () => {
  const { chain, owner, tower } = await rescueTower();
  const vault = newRescuable(chain, { triggers: 60 });
  const { status, body } = await owner.call("POST", "rescues", vault.file);
  const rescues = Object.values(vault.ladders).flat();
  const [cheapest, dearest] = [rescues[0], rescues.at(-1)];
  const { outs } = Transaction.fromBuffer(cheapest.raw);
  expect(status).toBe(201);
  expect(body).toMatchObject({
    ...{ id: 1, network: "regtest", status: "armed", policy: "deadline", warnings: [] },
    ...{ triggerCount: 60, rescueCount: 3600, lockBlocks: 432, waitBlocks: 144, anchored: false },
    destinations: [{ address: address.fromOutputScript(outs[0].script, networks.regtest) }],
    fee: { min: String(cheapest.fee), max: String(dearest.fee) },
    feeRate: { min: 1, max: 10_000 },
    amount: { max: String(outs[0].value) },
  });
  expect(await owner.get(`vaults/${body.vaultId}`)).toMatchObject({ triggerCount: 60 });
  expect((await owner.get("vaults")).count).toBe(1);

  const cold = Buffer.from(outs[0].script);
  const telltales = [
    cold.toString("latin1"),
    cold.toString("hex"),
    body.destinations[0].address,
    cheapest.raw.toString("base64"),
  ];
  for (const table of ["rescues", "ladders", "events", "audit_log"]) {
    const cells = (await tower.store.db.selectFrom(table).selectAll().execute()).flatMap(
      Object.values,
    );
    const stored = cells
      .map((cell) => (cell instanceof Uint8Array ? Buffer.from(cell).toString("latin1") : cell))
      .join();
    expect(
      telltales.filter((text) => stored.includes(text)),
      table,
    ).toEqual([]);
  }
});

test("the file is taken however it was unzipped, saved or labelled", async () => {
  const { chain, owner } = await rescueTower();
  const forms = [
    ["application/json", (text) => Buffer.from(text)],
    ["application/json", (text) => Buffer.from(`\uFEFF${text.replaceAll("\n", "\r\n")}`)],
    ["text/plain", (text) => Buffer.from(`\uFEFF${text}`, "utf16le")],
    ["application/x-www-form-urlencoded", (text) => gzipSync(`\uFEFF${text}`)],
    [
      "application/x-gzip",
      (text) => gzipSync(text.replace(/"[0-9a-f]{64,}"/g, (hex) => hex.toUpperCase())),
    ],
  ];
  for (const [type, save] of forms) {
    const file = save(gunzipSync(newRescuable(chain, { rates: [1, 5] }).file).toString());
    const armed = await owner.with({ "content-type": type }).post("rescues", file);
    expect(armed, type).toMatchObject({ rescueCount: 4, lockBlocks: 432 });
  }
});

test("a file that could not be relied on is refused by its fault, and nothing is kept", async () => {
  const { chain, owner } = await rescueTower();
  const vault = newRescuable(chain, { rates: [1, 5] });
  const good = contentOf(vault);
  const [first, second] = Object.keys(good.rescueTxMap);
  const [rung, dearer] = good.rescueTxMap[first];
  const withRungs = (rungs) => bytesOf({ ...good, rescueTxMap: { [first]: rungs } });
  const unsigned = Transaction.fromHex(rung.txHex);
  unsigned.setWitness(0, []);
  const cases = [
    [Buffer.of(), 400, "is empty"],
    [vault.file.subarray(0, 100), 400, "damaged gzip"],
    [Buffer.from("Dear delegate"), 400, "is not JSON"],
    [bytesOf([]), 400, "file: must be a JSON object"],
    [bytesOf({ ...good, version: "rewbtc_rescue_v1" }), 400, "version: must be rewbtc_rescue_v0"],
    [bytesOf({ ...good, networkId: "BITCOIN" }), 400, "networkId: bitcoin is off"],
    [bytesOf({ ...good, networkId: "DOGE" }), 400, "networkId: must be one of BITCOIN"],
    [bytesOf({ ...good, rescueTxMap: {} }), 400, "1 to 1000 triggers"],
    [bytesOf({ ...good, rescueTxMap: { nonsense: [rung] } }), 400, "must be a txid"],
    [withRungs([]), 400, "must hold 1 to 1000 rescues"],
    [withRungs(Array(1001).fill(rung)), 400, "must hold 1 to 1000 rescues"],
    [
      withRungs([rung, { ...rung, txHex: rung.txHex.slice(0, -2) }]),
      400,
      "[1].txHex: is not a transaction",
    ],
    [withRungs([rung, good.rescueTxMap[second][0]]), 400, "[1].txHex: does not spend its trigger"],
    [withRungs([{ ...rung, txHex: unsigned.toHex() }]), 400, "is not signed"],
    [withRungs([{ ...rung, fee: -1 }]), 400, "[0].fee: must be a whole number"],
    [withRungs([{ ...dearer, fee: 0 }, rung]), 400, "pays out more"],
    [gzipSync(Buffer.alloc(17 * 2 ** 20, " ")), 413, "over 16 MB when unzipped"],
  ];
  for (const [file, status, words] of cases) {
    const { body, ...reply } = await owner.call("POST", "rescues", file);
    expect([reply.status, body.error]).toEqual([status, expect.stringContaining(words)]);
  }
  for (const [query, words] of [
    ["policy=never", "policy: must be one of"],
    ["lockBlocks=433", "script says 432"],
    ["lockBlocks=", "lockBlocks: must be a whole number"],
    ["waitBlocks=432", "waitBlocks: must be less"],
    ["budget=1.5", "budget: must be a whole number"],
    ["polcy=manual", "not known: polcy"],
  ]) {
    expect((await owner.call("POST", `rescues?${query}`, vault.file)).body.error).toContain(words);
  }
  expect([(await owner.get("rescues")).count, (await owner.get("vaults")).count]).toEqual([0, 0]);
});

test("the delay is read only from a script with one relative timelock in blocks", async () => {
  const { OP_CHECKSEQUENCEVERIFY: CSV, OP_DROP, OP_CHECKLOCKTIMEVERIFY } = opcodes;
  const lock = (number, opcode = CSV) => [script.number.encode(number), opcode, OP_DROP];
  const delay = (...steps) => delayOf(script.compile(steps.flat()));
  for (const blocks of [1, 16, 17, 127, 128, 432, 32_768, 65_535])
    expect(await delay(lock(blocks))).toBe(blocks);
  expect(await delay(lock(5), lock(5))).toBe(5);
  const unreadable = [
    [lock(5), lock(6)],
    [lock((1 << 22) + 9)],
    [lock(9, OP_CHECKLOCKTIMEVERIFY)],
    [[OP_DROP, CSV]],
    [[Buffer.of(9, CSV, 9)]],
  ];
  for (const steps of unreadable) expect(await delay(...steps)).toBeUndefined();
  const [leaf, control] = [Buffer.of(0x59, CSV), Buffer.alloc(65, 0xc1)];
  expect(scriptIn([leaf, control, Buffer.of(0x50)])).toBe(leaf);
});

test("without a readable delay it asks for one", async () => {
  const { chain, owner } = await rescueTower();
  const { trigger } = chain.newVault();
  const rescue = chain.spend(
    Buffer.concat([Buffer.from(trigger.txid, "hex").reverse(), Buffer.alloc(4)]),
  );
  const file = exported({ [trigger.txid]: [{ ...rescue, fee: 500n, feeRate: 4 }] });
  expect((await owner.call("POST", "rescues", file)).body.code).toBe("LOCK_BLOCKS_NEEDED");
  expect(await owner.post("rescues?lockBlocks=4", file)).toMatchObject({
    waitBlocks: 0,
    warnings: [
      expect.stringContaining("only 4 blocks"),
      expect.stringContaining("cannot be bumped"),
    ],
  });
});

testWithData(
  "python-vaults' anchor and timelock are recognised in its own transactions",
  async () => {
    const { owner } = await rescueTower();
    const tree = JSON.parse(readFileSync(join(DATA, "vaults/transaction-store.001.json"), "utf8"));
    const raw = Buffer.from(tree[3].bitcoin_transaction, "hex");
    const trigger = Buffer.from(Transaction.fromBuffer(raw).ins[0].hash).reverse().toString("hex");
    const armed = await owner.post(
      "rescues",
      exported({ [trigger]: [{ raw, fee: 0n, feeRate: 0 }] }),
    );
    expect(armed).toMatchObject({ anchored: true, lockBlocks: 144, amount: { max: "625000000" } });
    expect(armed.destinations).toHaveLength(1);
  },
);

test("a vault is armed once in a workspace, and its watch goes only with its rescue", async () => {
  const world = await rescueTower();
  const { chain, owner, hook, until, quiet } = world;
  const vault = await world.armed({}, { policy: "immediate" });
  expect((await owner.call("POST", "rescues", vault.file)).body.code).toBe("ALREADY_ARMED");
  expect((await owner.call("DELETE", `vaults/${vault.view.vaultId}`)).status).toBe(409);
  const friend = await arm(await signUp(world, "friend"), vault, { policy: "manual" }, until);

  await owner.ok("DELETE", `rescues/${vault.id}`);
  chain.mine([vault.trigger]);
  await friend.reaches("waiting");
  await quiet();
  expect(chain.mempool.size).toBe(0);
  expect(hook.types).toContain("rescue.disarmed");
});

test("with commitments, only the owner may arm", async () => {
  const world = await rescueTower({ withCommitments: true });
  const { file } = newRescuable(world.chain, { rates: [1] });
  expect((await (await signUp(world, "alice")).call("POST", "rescues", file)).status).toBe(403);
  expect((await world.owner.call("POST", "rescues", file)).status).toBe(201);
});
