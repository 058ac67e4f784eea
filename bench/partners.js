// A tower that holds a million hints of partners, all left through the partners' protocol.
import { hash, randomBytes } from "node:crypto";
import { PracticeChain, PracticeEsplora } from "../dist/demo/index.js";
import { newKeyPair, requestText, sign } from "../dist/features/partners/signing.js";
import { SLOT_SIZE, SLOTS } from "../dist/lib/sealed-copy.js";
import { blockTime } from "./million.js";
import { noise, ownerOf, started, startTower, tempFolder } from "./rig.js";

const [PARTNERS, COPIES] = [5, 196];

async function pair(tower, call) {
  const { line } = await call("partners/invitations", {});
  const code = Buffer.from(/:([\w-]+)@/.exec(line)[1], "base64url");
  const [to, { signingKey, publicKey }] = [code.toString("hex", 0, 32), newKeyPair()];
  async function ask(action, request) {
    const body = JSON.stringify(request);
    const head = {
      action,
      to,
      time: Date.now(),
      nonce: randomBytes(16).toString("hex"),
      digest: hash("sha256", body),
    };
    const fields = { ...head, from: publicKey, signature: sign(signingKey, requestText(head)) };
    const headers = Object.entries(fields).map(([name, value]) => [
      `belfry-${name}`,
      String(value),
    ]);
    const reply = await fetch(`${tower.url}/partner/v1/${action}`, {
      method: "POST",
      headers,
      body,
    });
    if (!reply.ok) throw new Error(`${action}: ${await reply.text()}`);
  }
  await ask("pair", { token: code.toString("hex", 32), url: "http://127.0.0.1:9" });
  return ask;
}

export async function sealedHints(report) {
  const [folder, chain] = [tempFolder(), new PracticeChain()];
  const without = await blockTime(folder, chain);
  const server = await started(new PracticeEsplora(chain));
  const tower = await startTower({ source: `regtest=esplora:${server.url}`, folder });
  const call = await ownerOf(tower);
  for (let partner = 0; partner < PARTNERS; partner++) {
    const ask = await pair(tower, call);
    for (let n = 0; n < COPIES; n++) {
      const bytes = (what, size, encoding = "base64") =>
        noise(`${what} ${partner} ${n}`, size).toString(encoding);
      const copy = {
        network: "regtest",
        hints: bytes("hints", SLOTS.most * SLOT_SIZE),
        body: bytes("body", 2 ** 16),
        linkDigest: bytes("link", 32, "hex"),
      };
      await ask("put", {
        id: bytes("id", 16, "hex"),
        version: 1,
        orders: bytes("orders", 4096),
        copy,
      });
    }
  }
  await tower.stop();
  const { ms } = await blockTime(folder, chain);
  report("A full real block against 1,000,000 sealed hints, median", ms, "ms", { max: 100 });
  report("… against the time with none", ms / without.ms, "×", { max: 2 });
}
