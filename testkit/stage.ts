import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { onTestFinished } from "vitest";
import { ExpoStandIn, PracticeChain, PracticeEsplora, PracticePhone } from "../src/demo/index.ts";

export function tempFolder() {
  const folder = mkdtempSync(join(tmpdir(), "belfry-test-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function started(standIn) {
  onTestFinished(() => standIn.stop());
  return standIn.start();
}

/** The world around a tower: a chain, its Esplora, Expo and a data folder. */
export async function setStage({ clock = undefined, chain = new PracticeChain() } = {}) {
  const esplora = await started(new PracticeEsplora(chain));
  const expo = await started(new ExpoStandIn(clock));
  return { chain, esplora, expo, folder: tempFolder() };
}

/** A phone that also knows what Expo delivered to it. `wait` polls a condition. */
export class TestPhone extends PracticePhone {
  #read = 0;

  constructor(base, name, expo, wait) {
    super(base, name);
    this.expo = expo;
    this.wait = wait;
  }

  get pushes() {
    return this.expo.delivered.filter((push) => push.to === this.pushToken);
  }

  async nextPush() {
    const push = await this.wait(() => this.pushes[this.#read]);
    this.#read++;
    return push;
  }

  /** Registers one vault, which has to succeed, and returns it. */
  async watch(vault, changes = {}, vaultChanges = {}) {
    const { status, text } = await this.register([vault], changes, vaultChanges);
    if (status !== 200) throw new Error(`Registration got ${status}: ${text}`);
    return vault;
  }
}

/** An interceptor that answers matching paths itself. */
export function answering(pattern, status, body = "", headers = {}) {
  return (request, response) =>
    pattern.test(request.url) && response.writeHead(status, headers).end(body);
}
