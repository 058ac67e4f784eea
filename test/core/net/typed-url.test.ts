import { expect, test } from "vitest";
import { parseDatabase, parseProxy } from "../../../src/cli/values.ts";
import { parseSourceSpec } from "../../../src/core/chain/sources/spec.ts";
import { credentialsOf } from "../../../src/core/net/address.ts";
import { parseTypedUrl } from "../../../src/core/net/typed-url.ts";

test.each(["Zk/9q+w=", "Bk#9q", "a?b=c", "a/b#c?d@e", "a@b", "a/b%"])(
  "the password %s is kept",
  (password) => {
    const place = `rpc:${password}@127.0.0.1:18443`;
    for (const url of [
      parseSourceSpec(`regtest=node:http://${place}?p2p=127.0.0.1:1`).url,
      parseSourceSpec(`regtest=esplora:https://${place}/api`).url,
      parseSourceSpec(`base=evm:http://${place}`).url,
      parseProxy(`socks5h://${place}`),
      new URL(parseDatabase(`postgres://${place}/belfry`)),
    ])
      expect([credentialsOf(url), url.host]).toEqual([`rpc:${password}`, "127.0.0.1:18443"]);
  },
);

test.each(["12/ab", "/ab", "#ab", "a@b/c", "a@b.c/d"])(
  "the password %s is not taken for a host",
  (password) => {
    expect(() => parseTypedUrl(`http://rpc:${password}@127.0.0.1:18443`)).toThrow(/Percent-encode/);
  },
);

test.each(["https://example.org:8443/me@example.org", "http://node:8332/?cookie=/run/a@b/.cookie"])(
  "%s is left alone",
  (text) => {
    expect(parseTypedUrl(text).href).toBe(text);
  },
);
