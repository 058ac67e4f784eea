export const PASSWORD = "Correct horse 9";

/** Calls `/api` of whatever has a `url`, which may change with a restart. */
export class Client {
  constructor(tower, headers = {}) {
    this.tower = tower;
    this.headers = headers;
  }

  with(headers) {
    return new Client(this.tower, { ...this.headers, ...headers });
  }

  async call(method, path, body = undefined) {
    const isFile = Buffer.isBuffer(body);
    const type = isFile ? "application/gzip" : "application/json";
    const reply = await fetch(`${this.tower.url}/api/${path}`, {
      method,
      headers: { ...(body && { "content-type": type }), ...this.headers },
      body: isFile ? body : body && JSON.stringify(body),
    });
    const isText = /csv|jsonl|text\/plain/.test(reply.headers.get("content-type"));
    const content = await (isText ? reply.text() : reply.json());
    return { status: reply.status, headers: reply.headers, body: content };
  }

  /** A call that has to succeed. Returns its body. */
  async ok(method, path, body = undefined) {
    const reply = await this.call(method, path, body);
    if (reply.status < 300) return reply.body;
    throw new Error(`${method} ${path} got ${reply.status}: ${reply.body.error}`);
  }

  get = (path) => this.ok("GET", path);
  post = (path, body = undefined) => this.ok("POST", path, body);

  /** Watches a practice vault. Returns the vault, with the API's `id`. */
  async watch(vault, name = "Savings") {
    const outpoints = [`${vault.commitment.txid}:0`];
    const triggerTxIds = vault.triggers.map(({ txid }) => txid);
    const { id } = await this.post("vaults", { network: "regtest", name, outpoints, triggerTxIds });
    return { ...vault, id };
  }

  /** The server-sent events of a stream, as they arrive. */
  async stream(path) {
    const over = new AbortController();
    const { headers } = this;
    const reply = await fetch(`${this.tower.url}/api/${path}`, { headers, signal: over.signal });
    const stream = { status: reply.status, events: [], ended: false, close: () => over.abort() };
    const read = async () => {
      let rest = "";
      for await (const text of reply.body.pipeThrough(new TextDecoderStream())) {
        const frames = (rest + text).split("\n\n");
        rest = frames.pop();
        for (const frame of frames) {
          const [, id, type, data] = /^id: (\d+)\nevent: (.+)\ndata: (.+)$/.exec(frame) ?? [];
          if (data) stream.events.push({ id: Number(id), type, data: JSON.parse(data) });
        }
      }
    };
    void Promise.allSettled([read()]).then(() => Object.assign(stream, { ended: true }));
    return stream;
  }
}

export const withKey = (tower, apiKey) => new Client(tower, { "x-api-key": apiKey });

async function signedIn(tower, { token, ...welcome }) {
  // As the dashboard calls, so that polling spends no plan's quota.
  const client = new Client(tower, { authorization: `Bearer ${token}`, "x-dashboard": "1" });
  return Object.assign(client, welcome, { token }, await client.get("me"));
}

export async function claim(world, link = world.tower.setupLink) {
  const body = { token: link.split("=")[1], email: "owner@example.com", password: PASSWORD };
  return signedIn(world, await new Client(world).post("auth/setup", body));
}

/** Needs a tower with `openSignup`. */
export async function signUp(world, name) {
  const body = { email: `${name}@example.com`, password: PASSWORD };
  return signedIn(world, await new Client(world).post("auth/signup", body));
}

/** Adds an account to an admin's workspace, and returns a client that acts there. */
export async function invite(admin, guest, role) {
  await admin.post("members", { email: guest.email, role });
  const { workspaceId } = admin;
  return Object.assign(guest.with({ "x-workspace-id": String(workspaceId) }), { workspaceId });
}

/** Gives a client a new session. */
export async function signInAgain(client) {
  const body = { email: client.email, password: PASSWORD };
  const { token } = await new Client(client.tower).post("auth/login", body);
  client.token = token;
  client.headers.authorization = `Bearer ${token}`;
}
