// A tower for tests of the protection checks, and rescue files with faults in them.
import { gunzipSync } from "node:zlib";
import { Transaction } from "bitcoinjs-lib";
import { newRescuable } from "../src/demo/index.ts";
import { DAY } from "../src/lib/clock.ts";
import { signInAgain } from "./api.ts";
import { arm, rescueTower } from "./rescue.ts";
import { practiceVault } from "./sharded.ts";
import { tempFolder } from "./stage.ts";

/** A rescue file in which `change` has been made to each transaction. */
export function altered(file, change) {
  const content = JSON.parse(gunzipSync(file).toString());
  for (const rescue of Object.values(content.rescueTxMap).flat()) {
    const transaction = Transaction.fromHex(rescue.txHex);
    change(transaction, rescue);
    rescue.txHex = transaction.toHex();
  }
  return Buffer.from(JSON.stringify(content));
}

/** Likewise, with one bit of each signature flipped. */
export function withBadSignatures(file) {
  return altered(file, ({ ins }) => {
    ins[0].witness[0][10] ^= 1;
  });
}

/** A tower whose owner has a channel that has taken a test. */
export async function protectionTower(options = {}) {
  const settings = { backupFolder: tempFolder(), ...options };
  const world = await rescueTower(settings);
  const { chain, owner, until, pass } = world;
  await world.idle();
  if (settings.backupFolder) await world.logged(/Saved and verified a backup/);
  await world.idle();
  await owner.post("webhooks/1/simulate");
  return Object.assign(world, {
    /** Also waits for the backup that falls due, which is a warning until it is made. */
    async pass(time) {
      await pass(time);
      await world.idle();
    },
    /** A session lasts only a week. */
    async passDays(days) {
      await world.pass(days * DAY);
      await signInAgain(owner);
    },
    /** The model, once the sources have answered what it asks them. */
    async protection(client = owner) {
      await client.get("protection");
      const asked = () => world.tower.store.db.selectFrom("evidence").select("turn");
      await until(async () => !(await asked().where("turn", "is not", null).executeTakeFirst()));
      return client.get("protection");
    },
    async drill(body = {}, client = owner) {
      // On a clock that stands still, an earlier answer would be as new as the drill.
      world.clock.advance(1);
      const { id } = await client.post("drills", body);
      return until(async () => {
        const drill = await client.get(`drills/${id}`);
        return drill.status !== "running" && drill;
      });
    },
    async funded(client = owner) {
      const vault = chain.newVault();
      chain.mine([vault.commitment]);
      await world.settle();
      return client.watch(vault);
    },
    /** A funded vault whose rescue is armed, and whose coin is known. */
    async rescuable({ shape = {}, terms = {}, client = owner, alter = (file) => file } = {}) {
      const vault = newRescuable(chain, { lockBlocks: 30, rates: [1, 30, 2000], ...shape });
      chain.mine([vault.commitment]);
      const file = alter(vault.file);
      const armed = await arm(client, { ...vault, file }, { name: "Savings", ...terms }, until);
      const outpoint = `${vault.commitment.txid}:0`;
      await client.post(`vaults/${armed.view.vaultId}/coin`, { outpoint });
      await world.settle();
      return armed;
    },
    async sharded() {
      const made = await practiceVault(chain);
      await world.fund(2_000_000n);
      const { id } = await owner.post("trees?name=Savings", made.file());
      await world.settle();
      return { ...made, id };
    },
    async acknowledgeAll() {
      for (const { id } of (await owner.get("vault-alerts?status=open")).alerts)
        await owner.post(`vault-alerts/${id}/acknowledge`);
    },
  });
}
