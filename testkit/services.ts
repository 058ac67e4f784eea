// The services behind the channels, with the limits that the real ones have. Each has a `target`
// to send to, the `config` that points a tower at it, and the `messages` that a person would read.
import { createECDH, createPublicKey, hkdfSync, randomBytes } from "node:crypto";
import { once } from "node:events";
import { buffer, json } from "node:stream/consumers";
import { decrypt, encodings } from "@apeleghq/rfc8188";
import { jwtVerify } from "jose";
import PostalMime from "postal-mime";
import { SMTPServer } from "smtp-server";
import { urlOfSubscription } from "../src/core/delivery/channels/web-push.ts";
import { Receiver } from "../src/demo/index.ts";
import { StandIn } from "../src/demo/stand-in.ts";

const linkIn = (text) => /http\S+\/answer\/\S+/.exec(text)?.[0];

/** Adds `fault`, which is "refuse" or "hang" for as long as it is set. */
const faulty = (Base) =>
  class extends Base {
    fault = undefined;
    intercept = (_, response) =>
      this.fault === "hang" || (this.fault && response.writeHead(500).end("Broken"));

    get tries() {
      return this.requests.length;
    }
  };

export class Hook extends faulty(Receiver) {
  config = {};

  get target() {
    return `${this.url}/hook`;
  }

  get bodies() {
    return this.received.map(({ body }) => JSON.parse(body));
  }

  get types() {
    return this.bodies.map(({ type }) => type);
  }

  get messages() {
    return this.bodies.map(({ summary, acknowledgeUrl }) => ({
      text: `${summary.title}\n${summary.body}`,
      link: acknowledgeUrl ?? undefined,
    }));
  }
}

/** A webhook that is asked for verdicts, and gives the one that it was last told to. */
export class Oracle extends Hook {
  reply = [200, { verdict: "allow" }];

  says(body, status = 200) {
    this.reply = [status, body];
  }

  async answer(request) {
    await super.answer(request);
    return { status: this.reply[0], body: this.reply[1] };
  }
}

export class Ntfy extends faulty(StandIn) {
  target = "ntfy://my-vaults";
  published = [];
  refusals = [];
  authorization = undefined;
  allowance = 60;
  quota = 250;

  constructor(clock) {
    super();
    this.clock = clock;
    this.filledAt = clock.now();
  }

  get config() {
    return { ntfyUrl: new URL(this.url) };
  }

  get messages() {
    return this.published.map(({ title, message, actions, markdown }) => ({
      text: `${title}\n${message}`,
      link: actions[0]?.url,
      markup: markdown,
    }));
  }

  async answer(request) {
    const raw = await buffer(request);
    const code = this.#refusal(request, raw);
    if (!code) return { status: 200, body: { id: this.published.push(JSON.parse(raw)) } };
    this.refusals.push(code);
    const http = Math.floor(code / 100);
    return { status: http, body: { code, http, error: `refused with ${code}` } };
  }

  #refusal({ url, headers }, raw) {
    if (url !== "/") return 40401;
    if (headers.authorization !== this.authorization) return 40101;
    if (raw.length > 8192) return 41303;
    const { topic, message, priority, actions } = JSON.parse(raw);
    if (!/^[-_A-Za-z0-9]{1,64}$/.test(topic)) return 40009;
    if (![1, 2, 3, 4, 5].includes(priority)) return 40007;
    if (actions.length > 3 || actions.some(({ action, label, url }) => !action || !label || !url))
      return 40018;
    // The real one would make an attachment of it, which a notification does not show.
    if (Buffer.byteLength(message) > 4096) return 40014;
    const now = this.clock.now();
    this.allowance = Math.min(this.allowance + (now - this.filledAt) / 5000, 60);
    this.filledAt = now;
    if (this.published.length >= this.quota) return 42908;
    if (this.allowance < 1) return 42901;
    this.allowance--;
  }
}

export class Telegram extends faulty(StandIn) {
  target = "telegram://123456:AAH-secret_token/777";
  sent = [];
  refusals = [];
  blocked = false;
  /** New ids of groups that were upgraded, by their old ones. */
  upgrades = new Map();
  floodUntil = 0;

  constructor(clock) {
    super();
    this.clock = clock;
  }

  get config() {
    return { telegramUrl: new URL(this.url) };
  }

  get messages() {
    return this.sent.map(({ text, parse_mode }) => ({
      text,
      link: linkIn(text),
      markup: parse_mode,
    }));
  }

  async answer(request) {
    const message = { ...(await json(request)), at: this.clock.now() };
    const [status, description, parameters] = this.#refusal(request, message) ?? [];
    if (!status)
      return { status: 200, body: { ok: true, result: { id: this.sent.push(message) } } };
    this.refusals.push(status);
    return { status, body: { ok: false, error_code: status, description, parameters } };
  }

  #refusal({ url }, { chat_id, text, at }) {
    if (url !== "/bot123456:AAH-secret_token/sendMessage") return [401, "Unauthorized"];
    if (this.blocked) return [403, "Forbidden: bot was blocked by the user"];
    if (!text || text.length > 4096) return [400, "Bad Request: message is too long"];
    const migrate_to_chat_id = this.upgrades.get(Number(chat_id));
    if (migrate_to_chat_id) return [400, "Bad Request: chat was upgraded", { migrate_to_chat_id }];
    const within = (time) =>
      this.sent.filter((one) => one.chat_id === chat_id && at - one.at < time);
    const tooFast = within(1000).length > 0 || (chat_id < 0 && within(60_000).length >= 20);
    const retry_after = Math.max(Math.ceil((this.floodUntil - at) / 1000), Number(tooFast));
    if (retry_after > 0) return [429, "Too Many Requests", { retry_after }];
  }
}

/**
 * A push service and the browsers behind it. `jose` verifies the VAPID token and `@apeleghq/rfc8188`
 * decrypts. Neither shares code with the library that Belfry sends with.
 */
export class PushService extends faulty(StandIn) {
  config = {};
  pushes = [];
  refusals = [];
  maxBody = 4096;
  floodUntil = 0;
  #browsers = new Map();
  #target;

  constructor(clock) {
    super();
    this.clock = clock;
    const broken = this.intercept;
    this.intercept = (request, response) => {
      const wait = Math.ceil((this.floodUntil - (clock?.now() ?? 0)) / 1000);
      if (wait <= 0) return broken(request, response);
      this.refusals.push(429);
      return response.writeHead(429, { "retry-after": wait }).end();
    };
  }

  /** What `PushSubscription.toJSON()` gives. Only the holder of `serverKey` may send to it. */
  subscribe(serverKey = undefined) {
    const [curve, auth] = [createECDH("prime256v1"), randomBytes(16)];
    const keys = { p256dh: curve.generateKeys("base64url"), auth: auth.toString("base64url") };
    const endpoint = `${this.url}/push/${randomBytes(16).toString("hex")}`;
    this.#browsers.set(endpoint, { curve, auth, serverKey });
    return { endpoint, expirationTime: null, keys };
  }

  end({ endpoint }, status = 410) {
    this.#browsers.get(endpoint).endedWith = status;
  }

  get target() {
    this.#target ??= urlOfSubscription(this.subscribe());
    return this.#target;
  }

  get messages() {
    return this.pushes.map(({ payload: { title, body, answerUrl } }) => ({
      text: `${title}\n${body}`,
      link: answerUrl,
    }));
  }

  async answer(request) {
    const status = await this.#take(request, await buffer(request));
    if (status !== 201) this.refusals.push(status);
    return { status, body: "" };
  }

  async #take({ url, headers }, body) {
    const endpoint = this.url + url;
    const browser = this.#browsers.get(endpoint);
    if (!browser || browser.endedWith) return browser?.endedWith ?? 404;
    const { ttl, urgency = "normal", authorization } = headers;
    if (!/^\d+$/.test(ttl) || !/^(very-low|low|normal|high)$/.test(urgency)) return 400;
    if (headers["content-encoding"] !== "aes128gcm") return 415;
    if (body.length > this.maxBody) return 413;
    const sender = await this.#senderOf(authorization).catch(() => undefined);
    browser.serverKey ??= sender;
    if (!sender || sender !== browser.serverKey) return 403;
    // RFC 8291, section 3.4.
    const keyFor = (keyId) => {
      const [{ curve, auth }, theirs] = [browser, Buffer.from(keyId)];
      const info = Buffer.concat([Buffer.from("WebPush: info\0"), curve.getPublicKey(), theirs]);
      return hkdfSync("sha256", curve.computeSecret(theirs), auth, info, 32);
    };
    const chunks = [];
    for await (const chunk of decrypt(encodings.aes128gcm, new Blob([body]).stream(), keyFor))
      chunks.push(Buffer.from(chunk));
    const payload = JSON.parse(Buffer.concat(chunks).toString());
    this.pushes.push({ endpoint, payload, ttl: Number(ttl), urgency, size: body.length });
    return 201;
  }

  async #senderOf(authorization) {
    const [, token, sender] = /^vapid t=(\S+), ?k=(\S+)$/.exec(authorization);
    const point = Buffer.from(sender, "base64url");
    const [x, y] = [1, 33].map((at) => point.toString("base64url", at, at + 32));
    const key = createPublicKey({ format: "jwk", key: { kty: "EC", crv: "P-256", x, y } });
    const { payload } = await jwtVerify(token, key, { audience: this.url, algorithms: ["ES256"] });
    const isBrief = payload.exp <= Date.now() / 1000 + 86_400;
    return isBrief && /^(mailto:.+@|https:\/\/).+\..+/.test(payload.sub) ? sender : undefined;
  }
}

/** A real SMTP server, which wants a password. What it takes is read by a real MIME parser. */
export class Mailbox {
  target = "mailto:owner@example.com";
  fault = undefined;
  tries = 0;
  mails = [];
  unknown = new Set();
  password = "p@ss:word";
  #server = new SMTPServer({
    disabledCommands: ["STARTTLS"],
    disableReverseLookup: true,
    closeTimeout: 1,
    onAuth: ({ username, password }, _, done) =>
      password === this.password
        ? done(null, { user: username })
        : done(new Error("Wrong password")),
    onRcptTo: ({ address }, _, done) => {
      this.tries++;
      const refuse = (responseCode, text) => done(Object.assign(new Error(text), { responseCode }));
      if (this.unknown.has(address)) refuse(550, "5.1.1 No such mailbox");
      // Postfix checks the sender only now.
      else if (this.fault === "sender")
        refuse(550, "5.1.0 <belfry@localhost>: Sender address rejected: User unknown");
      else if (this.fault === "refuse") refuse(451, "4.3.0 Broken");
      else if (!this.fault) done();
    },
    onData: async (stream, { envelope }, done) => {
      const mail = await PostalMime.parse(await buffer(stream));
      this.mails.push({ ...mail, recipients: envelope.rcptTo.map(({ address }) => address) });
      done();
    },
  }).on("error", () => {});

  get config() {
    const { port } = this.#server.server.address();
    return { smtpUrl: new URL(`smtp://tower%40example.com:p%40ss%3Aword@127.0.0.1:${port}`) };
  }

  get messages() {
    return this.mails.map(({ subject, text, html }) => ({
      text: `${subject}\n${text}`,
      link: linkIn(text),
      markup: html,
    }));
  }

  async start() {
    await once(this.#server.listen(0, "127.0.0.1"), "listening");
    return this;
  }

  stop() {
    return new Promise((resolve) => this.#server.close(resolve));
  }
}
