// A program that was written for Pert.
import { generateKeyPairSync, randomUUID, sign } from "node:crypto";
import { Client } from "./api.ts";

/** Calls `/api/v1` of whatever has a `url`. With a `reference`, every reply is checked against that. */
export class PertClient {
  constructor(tower, headers = {}, reference = undefined) {
    Object.assign(this, { tower, headers, reference });
  }

  with(headers) {
    return new PertClient(this.tower, { ...this.headers, ...headers }, this.reference);
  }

  async call(method, route, body = undefined) {
    const path = route.startsWith("/") ? route : `/api/v1/${route}`;
    const response = await fetch(this.tower.url + path, {
      method,
      headers: { ...(body && { "content-type": "application/json" }), ...this.headers },
      body: body && JSON.stringify(body),
    });
    const text = await response.text();
    const reply = { status: response.status, body: text ? JSON.parse(text) : undefined };
    this.reference?.check(method, path, reply);
    return reply;
  }

  async ok(method, path, body = undefined) {
    const reply = await this.call(method, path, body);
    if (reply.status < 300) return reply.body;
    throw new Error(`${method} ${path} got ${reply.status}: ${reply.body.message}`);
  }

  get = (path) => this.ok("GET", path);
  post = (path, body = undefined) => this.ok("POST", path, body);
  put = (path, body = undefined) => this.ok("PUT", path, body);

  /** By Belfry's name for the asset. */
  async currency(descriptor) {
    return (await this.get("currencies")).find((one) => one.descriptor === descriptor);
  }

  async newWallet(vault, descriptor) {
    const body = { vault_id: vault.id, currency_id: (await this.currency(descriptor)).id };
    return (await this.post("wallet", body)).assets[0];
  }

  async wallet({ id }) {
    return (await this.get("asset")).assets.find((one) => one.id === id);
  }

  async statusOf({ id }) {
    return (await this.get(`transactions/${id}`)).status;
  }
}

export const payment = (wallet, amount, target_address, more = {}) => ({
  source_wallet_id: wallet.id,
  amount: String(amount),
  target_address,
  ...more,
});

/** Pairs a new device for a signed-in member, and signs it in. Returns its client. */
export async function pairDevice(member, { reference, clientId, workspace_uuid } = {}) {
  const { tower, headers } = member;
  const { pairing_token: code } = await new PertClient(tower, headers, reference).post(
    "auth/devices/pairing/initiate",
    { workspace_uuid },
  );
  const { publicKey, privateKey } = generateKeyPairSync("ed25519");
  const identity = { code, publicKey: publicKey.export({ format: "jwk" }).x, clientId };
  const device = await new Client(tower).post("devices/pair", identity);
  const client = new PertClient(tower, {}, reference);
  async function signIn() {
    const data = JSON.stringify({
      client_type: "device",
      client_id: device.clientId,
      timestamp: Number((await client.get("auth/time")).unix_seconds),
      nonce: randomUUID(),
    });
    const claim = { data, signature: sign(null, Buffer.from(data), privateKey).toString("base64") };
    const { access_token } = await client.post("auth/access-token", claim);
    client.headers.authorization = `Bearer ${access_token}`;
    return claim;
  }
  await signIn();
  return Object.assign(client, { device, signIn });
}

/** A member's client, with their session. */
export const asPert = ({ tower, headers }, reference = undefined) =>
  new PertClient(tower, headers, reference);

/** Matches a refusal by the number of its `code`, or by the word of its `reason`. */
export const refused = (status, name) => ({
  status,
  body: typeof name === "number" ? { code: name } : { reason: name },
});
