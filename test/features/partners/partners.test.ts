import { createPublicKey, hash, randomBytes, verify } from "node:crypto";
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { expect, test } from "vitest";
import { SCHEMA_VERSION, tablesOf } from "../../../src/core/store/migrate.ts";
import { SEALED_COLUMNS } from "../../../src/core/store/sealed.ts";
import { Secret } from "../../../src/core/store/secret.ts";
import { secretsOf } from "../../../src/features/partners/partner.ts";
import { requestText, sign } from "../../../src/features/partners/signing.ts";
import { DAY, HOUR, MINUTE } from "../../../src/lib/clock.ts";
import { sealCopy, sealOrders } from "../../../src/lib/sealed-copy.ts";
import { DATA, testWithData } from "../../../testkit/needs.ts";
import { partnerTowers } from "../../../testkit/partners.ts";
import { answering } from "../../../testkit/stage.ts";

const secretKey = Buffer.alloc(32, 9);
const OPEN = { allowPrivateTargets: true, secretKey };
const press = (link) => fetch(link, { method: "POST" });
const isRescue = ({ ladders }, txid) =>
  Object.values(ladders)
    .flat()
    .some((one) => one.txid === txid);
const sentOf = (chain, vault) => [...chain.mempool.keys()].filter((txid) => isRescue(vault, txid));
const checksOf = async ({ owner }) =>
  (await owner.get("protection")).checks.filter(({ page }) => page === "partners");

async function drill({ owner, until }) {
  const { id } = await owner.post("drills", {});
  const { checks } = await until(async () => {
    const report = await owner.get(`drills/${id}`);
    return report.status !== "running" && report;
  });
  return checks.filter(({ page }) => page === "partners");
}

/** Sends what the friend's tower would, by its own key, to the tower at home. */
async function asFriend({ friend, home, clock }) {
  const partner = await friend.tower.store.db.selectFrom("partners").selectAll().executeTakeFirst();
  const { signingKey } = secretsOf(partner, new Secret(secretKey));
  return async (
    action,
    request,
    { body = JSON.stringify(request), key = signingKey, ...changes } = {},
  ) => {
    const nonce = randomBytes(16).toString("hex");
    const head = {
      action,
      to: partner.their_key,
      time: clock.now(),
      nonce,
      digest: hash("sha256", JSON.stringify(request)),
      ...changes,
    };
    const fields = { ...head, from: partner.own_key, signature: sign(key, requestText(head)) };
    const headers = Object.fromEntries(
      Object.entries(fields).map(([name, value]) => [`belfry-${name}`, String(value)]),
    );
    const reply = await fetch(`${home.url}/partner/v1/${action}`, {
      method: "POST",
      headers,
      body,
    });
    const { content = "{}" } = await reply.json();
    return { status: reply.status, ...JSON.parse(content) };
  };
}

test("with the owner's tower dead, the partner rings the owner and rescues under their policy", async () => {
  const { chain, home, friend, shared, theirs, told, until } = await partnerTowers();
  const vault = await shared({}, { name: "Savings", waitBlocks: 3 });
  await home.stop();
  chain.broadcast(vault.trigger);
  expect((await told("vault.triggered")).summary.title).toContain(
    "Savings, guarded by your partner",
  );
  await told("partner.opened");
  // A fee bump of the trigger is the same opening.
  chain.mine([vault.triggers[1]]);
  chain.mine();
  await friend.quiet();
  expect(sentOf(chain, vault)).toEqual([]);
  chain.mine();
  await until(
    () =>
      chain.mempool.has(vault.ladders[vault.triggers[1].txid][0].txid) ||
      sentOf(chain, vault).length > 0,
  );
  chain.mine([...chain.mempool.values()]);
  await theirs("rescued");
  await told("rescue.confirmed");
});

testWithData(
  "the partner's database and secret reveal nothing of the app's own file, until a trigger",
  async () => {
    const { chain, home, friend, confirmed, theirs } = await partnerTowers(OPEN);
    const file = JSON.parse(gunzipSync(readFileSync(`${DATA}/rewind-delegate/v1-ladder.json.gz`)));
    const body = Buffer.from(JSON.stringify({ ...file, networkId: "REGTEST" }));
    const rescue = await home.owner.post("rescues?name=Inheritance&policy=manual", body);
    await home.owner.call("PUT", `rescues/${rescue.id}/partners`);
    await confirmed(rescue);
    async function everything() {
      const secret = new Secret(secretKey);
      const values = [];
      for (const table of tablesOf(SCHEMA_VERSION)) {
        for (const row of await friend.tower.store.db.selectFrom(table).selectAll().execute()) {
          for (const [name, value] of Object.entries(row).filter(([, one]) => one !== null)) {
            const column = `${table}.${name}`;
            if (column in SEALED_COLUMNS) values.push(secret.unseal(column, row));
            else
              values.push(value instanceof Uint8Array ? Buffer.from(value).toString("hex") : value);
          }
        }
      }
      return [...values, ...friend.logs].join(" ");
    }
    const triggers = Object.keys(file.rescueTxMap);
    const [{ address, script }] = rescue.destinations;
    const secrets = [
      address,
      script,
      `"${rescue.amount.max}"`,
      "Inheritance",
      ...triggers.map((txid) => txid.slice(0, 16)),
    ];
    const sealed = await everything();
    expect(secrets.filter((secret) => sealed.includes(secret))).toEqual([]);

    chain.broadcast({ ...chain.newVault().trigger, txid: triggers[7] });
    expect(await theirs("waiting")).toMatchObject({
      rescueCount: 3600,
      destinations: rescue.destinations,
    });
    const opened = await everything();
    expect(secrets.filter((secret) => !opened.includes(secret))).toEqual([]);
  },
);

test.each(["before", "during"])(
  "a stand-down %s the opening reaches the partner, and so does taking it back",
  async (when) => {
    const { chain, home, friend, shared, confirmed, theirs, until } = await partnerTowers();
    const vault = await shared({}, { waitBlocks: 2 });
    const standDown = async () => {
      await home.owner.post(`rescues/${vault.id}/stand-down`);
      expect((await confirmed(vault)).summary).toBe("It has confirmed the stand-down.");
    };
    if (when === "before") await standDown();
    chain.broadcast(vault.trigger);
    await vault.opening(() => true);
    if (when === "during") await standDown();
    await theirs("stood-down");
    for (const block of [[vault.trigger], [], [], []]) chain.mine(block);
    await Promise.all([home.quiet(), friend.quiet()]);
    expect(sentOf(chain, vault)).toEqual([]);
    await home.owner.call("DELETE", `rescues/${vault.id}/stand-down`);
    await until(async () => (await friend.owner.get("rescues")).rescues[0].status === "racing");
  },
);

test("a partner that is down is shown as unconfirmed, and gets every change when it is back", async () => {
  const { chain, home, friend, shared, copyOf, confirmed, theirs, restart, until, partnerOf } =
    await partnerTowers();
  const [kept, disarmed] = [await shared({}, { policy: "immediate" }), await shared()];
  await friend.stop();
  await home.owner.post(`rescues/${kept.id}/stand-down`);
  expect(await copyOf(kept)).toMatchObject({
    state: "changing",
    summary: expect.stringContaining("may still sweep"),
  });
  await home.owner.call("DELETE", `rescues/${disarmed.id}`);
  expect((await partnerOf(home)).copies.map(({ state }) => state)).toEqual([
    "changing",
    "dropping",
  ]);
  expect(
    (await checksOf(home)).filter(({ reason }) => /has not confirmed/.test(reason)),
  ).toHaveLength(2);
  await restart(friend);
  await confirmed(kept);
  await until(async () => (await partnerOf(home)).copies.length === 1);
  expect((await partnerOf(friend)).held.copies).toBe(1);
  chain.mine([kept.trigger, disarmed.trigger]);
  await theirs("stood-down");
  await friend.quiet();
  expect((await friend.owner.get("rescues")).rescues).toHaveLength(1);
  expect(sentOf(chain, kept)).toEqual([]);
});

test("an old stand-down from a tower that has died lets no later theft through", async () => {
  const { chain, home, friend, shared, confirmed, theirs } = await partnerTowers();
  const vault = await shared({}, { policy: "immediate" });
  await home.owner.post(`rescues/${vault.id}/stand-down`, { hours: 1 });
  await confirmed(vault);
  await home.stop();
  await friend.pass(2 * HOUR);
  chain.broadcast(vault.trigger);
  await theirs("racing");
});

test.each(["before", "during"])(
  "with their tower dead, the owner stands the partner down by its link %s the opening",
  async (when) => {
    const { chain, home, friend, shared, theirs, told } = await partnerTowers();
    const vault = await shared({}, { waitBlocks: 3 });
    await home.stop();
    // A preview of the link changes nothing.
    expect(await (await fetch(vault.link)).text()).toContain("Stand this partner down?");
    expect((await press(`${vault.link.slice(0, -32)}${"0".repeat(32)}`)).status).toBe(404);
    if (when === "before") await press(vault.link);
    chain.mine([vault.trigger]);
    if (when === "during") {
      await theirs("waiting");
      await press(vault.link);
    }
    await theirs("stood-down");
    await told("partner.stood_down");
    for (let n = 0; n < 4; n++) chain.mine();
    await friend.quiet();
    expect(sentOf(chain, vault)).toEqual([]);
    expect(JSON.stringify(home.hook.bodies)).not.toContain(vault.link.slice(-32));
    await press(vault.link.replace("/stand-down/", "/resume/"));
    await theirs("racing");
    expect((await press(vault.link)).status).toBe(409);
  },
);

test("a vault that is shared after its trigger is opened on its owner's word", async () => {
  const { chain, home, friend, theirs } = await partnerTowers();
  const vault = await home.armed({}, { waitBlocks: 4 });
  chain.mine([vault.trigger]);
  chain.mine();
  await Promise.all([vault.reaches("waiting"), friend.settle()]);
  await home.owner.call("PUT", `rescues/${vault.id}/partners`);
  await theirs("waiting");
  await home.stop();
  await friend.settle();
  for (let n = 0; n < 2; n++) chain.mine();
  await theirs("racing");
});

test("the drill proves each copy and the allowance, and a damaged copy is sent again", async () => {
  const { home, friend, shared, confirmed, partnerOf } = await partnerTowers();
  const vault = await shared({ anchored: true, rates: [1] }, { budget: 50_000 });
  const faults = async () =>
    (await drill(home)).filter(({ state }) => state !== "ok").map(({ reason }) => reason);
  expect(await faults()).toEqual([expect.stringContaining("allows you 0 sats")]);
  const { account: email } = await partnerOf(friend);
  await friend.owner.call("PUT", "fee-wallet/allowances", {
    email,
    network: "regtest",
    remaining: 60_000,
  });
  expect(await faults()).toEqual([expect.stringContaining("fee wallet does not hold")]);
  await friend.fund(100_000n);
  expect(await faults()).toEqual([]);
  expect(home.hook.bodies.map(({ summary }) => summary.title)).toContainEqual(
    expect.stringMatching(/^Drill: your partner/),
  );

  for (const [damage, cause] of [
    [(db) => db.updateTable("held_blobs").set({ body: Buffer.of(1) }), "damaged"],
    [(db) => db.deleteFrom("key_index"), "does not watch"],
  ]) {
    await friend.tower.store.write(({ db }) => damage(db).execute());
    expect(await faults()).toContainEqual(expect.stringContaining(cause));
    await confirmed(vault);
    expect(await faults()).toEqual([]);
  }
  const {
    key,
    copies: [{ receipt }],
  } = await partnerOf(home);
  const publicKey = createPublicKey({
    format: "jwk",
    key: { kty: "OKP", crv: "Ed25519", x: Buffer.from(key, "hex").toString("base64url") },
  });
  expect(
    verify(null, Buffer.from(receipt.text), publicKey, Buffer.from(receipt.signature, "hex")),
  ).toBe(true);
});

test("a partner rings the other's owner when their tower goes silent or blind, and when it is back", async () => {
  const { clock, home, friend, told, restart, until } = await partnerTowers();
  await told("partner.greeting");
  await home.stop();
  const stoppedAt = clock.now();
  const silent = await told("partner.down");
  expect(silent.summary.title).toBe("Your tower has gone silent");
  expect(silent.acknowledgeUrl).toContain(friend.url);
  expect(clock.now() - stoppedAt).toBeGreaterThan(2 * MINUTE);
  expect(await checksOf(friend)).toContainEqual(expect.objectContaining({ state: "failed" }));
  // It is the other owner's to answer.
  expect(friend.hook.types).not.toContain("partner.down");
  expect((await friend.owner.get("warnings")).warnings).toEqual([]);
  await restart(home);
  await told("partner.up");
  home.esplora.intercept = answering(/./, 500);
  await until(
    () => home.hook.bodies.some(({ summary }) => summary.title === "Your tower has gone blind"),
    2000,
  );
});

test("a partner will not send to a private address, and its owner is told that it cannot ring them", async () => {
  const { chain, home, shared, theirs, friend } = await partnerTowers({});
  const vault = await shared({}, { policy: "immediate" });
  expect(await checksOf(home)).toContainEqual(
    expect.objectContaining({
      state: "warning",
      reason: expect.stringContaining("not a public address"),
    }),
  );
  await home.stop();
  const before = home.hook.received.length;
  chain.broadcast(vault.trigger);
  await theirs("racing");
  await friend.quiet();
  expect(home.hook.received).toHaveLength(before);
});

test("a line pairs once, within a day, and either tower can end it", async () => {
  const { home, friend, line, shared, partnerOf, until, told } = await partnerTowers();
  const errorOf = async (world, given) =>
    (await world.owner.call("POST", "partners", { line: given })).body.error;
  expect(await errorOf(friend, line)).toContain("a partner already");
  expect(await errorOf(home, line)).toContain("this tower's own");
  expect(await errorOf(friend, line.slice(0, 40))).toContain("the whole line");
  const vault = await shared();
  await friend.owner.call("DELETE", `partners/${(await partnerOf(friend)).id}`);
  await until(async () => !(await partnerOf(home)) && !(await partnerOf(friend)));
  await told("partner.ended");
  expect(await checksOf(home)).toMatchObject([
    { state: "warning", reason: expect.stringContaining("no partner left") },
  ]);
  expect((await press(vault.link)).status).toBe(404);
  expect(await errorOf(friend, line)).toContain("used or withdrawn");

  const late = await home.owner.post("partners/invitations", {});
  await home.pass(DAY + MINUTE);
  expect(await errorOf(friend, late.line)).toContain("over a day old");
  await friend.owner.post("partners", {
    line: (await home.owner.post("partners/invitations", {})).line,
  });
  await until(async () => (await partnerOf(friend))?.held.copies === 1);
});

test("a request has to be signed, fresh, whole and within the quota", async () => {
  const world = await partnerTowers(OPEN);
  const send = await asFriend(world);
  const request = { id: "00".repeat(16) };
  const nonce = "ab".repeat(16);
  expect(await send("drop", request, { nonce })).toEqual({ status: 200 });
  expect(await send("drop", request, { nonce })).toMatchObject({ status: 409, code: "REPLAYED" });
  expect(await send("drop", request, { time: world.clock.now() - 6 * MINUTE })).toMatchObject({
    status: 400,
  });
  expect(await send("drop", request, { key: "11".repeat(32) })).toEqual({ status: 401 });
  expect(
    await send("drop", request, { body: JSON.stringify({ id: "11".repeat(16) }) }),
  ).toMatchObject({ status: 400 });

  const { id } = await world.partnerOf(world.friend);
  await world.friend.owner.call("PATCH", `partners/${id}`, { storageMb: 0 });
  const vault = await world.home.armed();
  await world.home.owner.call("PUT", `rescues/${vault.id}/partners`);
  await world.until(async () =>
    (await world.copyOf(vault)).summary.includes("quota there is used up"),
  );

  const spent = Array.from({ length: 600 }, (_, n) => ({
    partner_id: 1,
    nonce: `${n}`,
    at: world.clock.now(),
  }));
  await world.home.tower.store.write(({ db }) =>
    db.insertInto("partner_nonces").values(spent).execute(),
  );
  expect(await send("drop", request)).toMatchObject({ status: 429, code: "QUOTA" });
});

test("a copy that opens to rubbish, or only shares a hint, harms nothing", async () => {
  const world = await partnerTowers(OPEN);
  const { chain, home, clock, until } = world;
  const send = await asFriend(world);
  const vault = await home.armed({}, { policy: "immediate" });
  const orders = {
    name: "x",
    policy: "immediate",
    lockBlocks: 30,
    waitBlocks: 0,
    budget: 0,
    standDown: null,
    opening: null,
    channels: [],
  };
  const other = await home.armed();
  for (const [trigger, file, text] of [
    [vault.trigger.txid, "not JSON", JSON.stringify(orders)],
    [vault.trigger.txid, '{"version":"rewbtc_rescue_v0"}', JSON.stringify(orders)],
    [vault.trigger.txid, gunzipSync(other.file).toString(), JSON.stringify(orders)],
    [vault.trigger.txid, gunzipSync(vault.file).toString(), "[]"],
    [vault.trigger.txid.slice(0, 12).padEnd(64, "7"), "unread", JSON.stringify(orders)],
  ]) {
    const keys = { id: randomBytes(16), key: randomBytes(32) };
    const { hints, body } = sealCopy(keys, [trigger], file);
    const copy = {
      network: "regtest",
      hints: hints.toString("base64"),
      body: body.toString("base64"),
      linkDigest: hash("sha256", keys.id),
    };
    const put = {
      id: keys.id.toString("hex"),
      version: clock.now(),
      orders: sealOrders(keys, keys.id, text).toString("base64"),
      copy,
    };
    expect(await send("put", put)).toMatchObject({ status: 200 });
  }
  chain.mine([vault.trigger]);
  await vault.reaches("racing");
  const { db } = home.tower.store;
  await until(
    async () => (await db.selectFrom("held_sightings").selectAll().execute()).length === 0,
  );
  const held = await db
    .selectFrom("held_copies")
    .select(["fault", "rescue_id"])
    .orderBy("id")
    .execute();
  expect(held.map(({ fault, rescue_id }) => [fault !== null, rescue_id])).toEqual(
    [true, true, true, true, false].map((isBad) => [isBad, null]),
  );
  expect((await home.owner.get("rescues")).rescues).toHaveLength(2);
  expect((await home.owner.get("health")).problems).toEqual([]);
});
