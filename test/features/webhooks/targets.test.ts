// Nothing here connects to any address but that of our own server on loopback.
import { expect, test } from "vitest";
import { isPublicAddress } from "../../../src/core/net/address.ts";
import { claim, signUp } from "../../../testkit/api.ts";
import { Hook } from "../../../testkit/services.ts";
import { answering, started } from "../../../testkit/stage.ts";
import { startTower } from "../../../testkit/tower.ts";

test("only addresses on the open internet count as public", () => {
  const refused = `0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 127.255.0.9 169.254.1.1 172.16.0.1
    172.31.255.255 192.0.0.1 192.0.2.1 192.168.1.1 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255
    :: ::1 ::7f00:1 ::ffff:127.0.0.1 ::ffff:a00:1 64:ff9b::7f00:1 2002:7f00:1:: 2001::1 2001:db8::1
    fc00::1 fd12::1 fe80::1 fec0::1 ff02::1 nonsense`;
  expect(refused.split(/\s+/).filter(isPublicAddress)).toEqual([]);
  const accepted = ["1.1.1.1", "172.32.0.1", "100.128.0.1", "::ffff:8.8.8.8", "2606:4700::1"];
  expect(accepted.filter(isPublicAddress)).toEqual(accepted);
});

async function stage(options = {}) {
  const hook = await started(new Hook());
  const dns = new Map();
  const resolve = async (name) => dns.get(name) ?? Promise.reject(new Error("no such name"));
  const world = await startTower({ openSignup: true, settled: false, resolve, ...options });
  const { port } = new URL(hook.url);
  return Object.assign(world, { hook, dns, port, alice: await signUp(world, "alice") });
}

const add = (client, url) => client.call("POST", "webhooks", { url, events: ["vault.dropped"] });
const tried = (client, { body }) => client.post(`webhooks/${body.id}/simulate`);

test("a target on loopback is refused however it is spelt, except to the owner", async () => {
  const world = await stage();
  const { hook, dns, port, alice } = world;
  dns.set("hooks.example", ["127.0.0.1"]);
  const hosts = "127.0.0.1 localhost LOCALHOST. 2130706433 0x7f.1 [::ffff:127.0.0.1] hooks.example";
  for (const host of hosts.split(" ")) {
    for (const url of [`http://${host}:${port}/`, `ntfy://${host}:${port}/topic`]) {
      expect((await add(alice, url)).body.code, url).toBe("PRIVATE_TARGET");
    }
  }
  const { body } = await add(alice, `http://later.example:${port}/`);
  expect((await alice.call("PATCH", `webhooks/${body.id}`, { url: hook.url })).status).toBe(400);
  expect(hook.tries).toBe(0);

  const owner = await claim(world);
  expect((await tried(owner, await add(owner, hook.target))).status).toBe("delivered");
});

test("the address is checked again at each connection", async () => {
  const world = await stage({ allowPrivateTargets: true });
  const { hook, dns, port, alice } = world;
  const literal = await add(alice, hook.target);
  expect((await tried(alice, literal)).status).toBe("delivered");
  await world.stop();
  await world.start({ allowPrivateTargets: false });

  const named = await add(alice, `http://later.example:${port}/`);
  dns.set("later.example", ["127.0.0.1"]);
  for (const webhook of [literal, named]) {
    expect((await tried(alice, webhook)).error).toMatch(/not a public address/);
  }
  expect(hook.tries).toBe(1);
});

test("a redirect is not followed, and an endless reply is not read", async () => {
  const { hook, alice } = await stage({ allowPrivateTargets: true });
  const webhook = await add(alice, hook.target);
  hook.intercept = answering(/hook/, 307, "", { location: `${hook.url}/elsewhere` });
  expect((await tried(alice, webhook)).error).toBe("HTTP 307 (redirects are not followed)");
  expect(hook.requests).toEqual(["/hook"]);

  let poured = 0;
  hook.intercept = (_, response) => {
    const pour = () => {
      poured += 65_536;
      response.write(Buffer.alloc(65_536), (error) => error || pour());
    };
    pour();
    return true;
  };
  expect((await tried(alice, webhook)).status).toBe("delivered");
  expect(poured).toBeLessThan(50_000_000);
});
