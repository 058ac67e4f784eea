// The tower's owner: a client of its API, with a webhook.
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import { later } from "../bench/rig.js";
import { setupToken } from "../dist/core/accounts/index.js";
import { Secret } from "../dist/core/store/secret.js";
import { SECRET_KEY } from "./instance.js";

export class Owner {
  /** The events that reached the webhook. */
  heard = [];
  #headers = { "content-type": "application/json" };

  constructor(instances) {
    this.instances = instances;
  }

  async prepare() {
    const token = setupToken(new Secret(Buffer.from(SECRET_KEY, "hex")));
    const login = { token, email: "owner@example.com", password: "Correct horse 9" };
    this.#headers["x-api-key"] = (await this.call("auth/setup", login)).apiKey;
    const hook = createServer(async (request, response) => {
      // A kill may cut a request short.
      const body = await text(request).catch(() => undefined);
      if (body) this.heard.push(JSON.parse(body));
      response.end();
    });
    await once(hook.listen(0, "127.0.0.1"), "listening");
    later(() => void hook.close().closeAllConnections());
    const url = `http://127.0.0.1:${hook.address().port}`;
    await this.call("webhooks", { url, events: ["vault.triggered", "wallet.alert"] });
  }

  /** A GET, or with a body a POST. It throws unless it succeeds. */
  async call(route, body = undefined, { instance = this.instances[0], headers } = {}) {
    const isFile = typeof body === "string" || Buffer.isBuffer(body);
    const reply = await fetch(`${instance.url}/api/${route}`, {
      method: body ? "POST" : "GET",
      headers: { ...this.#headers, ...headers },
      body: isFile ? body : JSON.stringify(body),
    });
    if (!reply.ok) throw new Error(`${route} got ${reply.status}: ${await reply.text()}`);
    return reply.json();
  }

  /** The same at any instance, amid faults. Undefined unless it succeeds. */
  attempt(pick, route, body, headers = undefined) {
    return this.call(route, body, { instance: pick(this.instances), headers }).catch(() => {});
  }
}
