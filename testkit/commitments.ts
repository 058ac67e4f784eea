import { join } from "node:path";
import { DatabaseSync } from "@photostructure/sqlite";
import { address, networks } from "bitcoinjs-lib";

export const SERVICE = Buffer.from(`0014${"ab".repeat(20)}`, "hex");

/** Lists an address as one whose commitments the tower takes. */
export function authorise(folder, script = SERVICE, file = "regtest", network = networks.regtest) {
  const db = new DatabaseSync(join(folder, `${file}.sqlite`));
  db.exec("create table if not exists addresses (address text primary key, created_at timestamp)");
  db.prepare("insert into addresses (address) values (?)").run(
    address.fromOutputScript(script, network),
  );
  db.close();
}
