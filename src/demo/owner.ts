import { newPassword } from "../core/accounts/index.ts";

/** Calls a tower's API as its owner. */
export class PracticeOwner {
  readonly email = "you@example.com";
  readonly password = newPassword();
  readonly #url: string;
  #token = "";

  constructor(towerUrl: string) {
    this.#url = towerUrl;
  }

  /** Opens the dashboard, signed in. */
  get link(): string {
    return `${this.#url}/#session=${this.#token}`;
  }

  async claim(setupLink: string): Promise<void> {
    const { email, password } = this;
    const token = setupLink.split("#setup=")[1];
    const welcome = await this.post<{ token: string }>("auth/setup", { token, email, password });
    this.#token = welcome.token;
  }

  get<Reply>(route: string): Promise<Reply> {
    return this.#call("GET", route);
  }

  post<Reply>(route: string, body: object): Promise<Reply> {
    return this.#call("POST", route, Buffer.isBuffer(body) ? body : JSON.stringify(body));
  }

  async #call<Reply>(method: string, route: string, body?: string | Buffer): Promise<Reply> {
    const type = Buffer.isBuffer(body) ? "application/gzip" : "application/json";
    const reply = await fetch(`${this.#url}/api/${route}`, {
      method,
      headers: { "content-type": type, authorization: `Bearer ${this.#token}` },
      body,
      signal: AbortSignal.timeout(20_000),
    });
    if (!reply.ok) throw new Error(`The tower answered ${reply.status}: ${await reply.text()}`);
    return (await reply.json()) as Reply;
  }
}
