import { Resolver } from "node:dns/promises";
import { isIP, type LookupFunction } from "node:net";
import { isPublicAddress, mayBePublic } from "./address.ts";

/** Every address of a name. It throws when there is none. */
export type Resolve = (name: string) => Promise<string[]>;

export class NotPublicError extends Error {
  constructor() {
    super("it is not a public address");
  }
}

/**
 * Asks DNS itself. The system's lookup has only a few threads, and a stranger's slow name server
 * could keep them from the names that alerts depend on.
 */
export const askDns: Resolve = async (name) => {
  const resolver = new Resolver({ timeout: 1500, tries: 2 });
  const answers = await Promise.allSettled([resolver.resolve4(name), resolver.resolve6(name)]);
  const addresses = answers.flatMap((one) => (one.status === "fulfilled" ? one.value : []));
  if (addresses.length === 0) throw new Error("the name could not be looked up");
  return addresses;
};

/** Gives a socket the very addresses that were checked, so that a name cannot change in between. */
export function publicLookup(resolve: Resolve): LookupFunction {
  return (name, { all }, done) => {
    resolve(name).then(
      (addresses) => {
        const [first] = addresses;
        if (!first || !addresses.every(isPublicAddress)) return done(new NotPublicError(), "");
        const found = addresses.map((address) => ({ address, family: isIP(address) }));
        return all ? done(null, found) : done(null, first, isIP(first));
      },
      (error: Error) => done(error, ""),
    );
  };
}

/** Whether a host is known not to be public. Behind a proxy, names are the proxy's to resolve. */
export async function isPrivateHost(
  host: string,
  { proxy, resolve = askDns }: { proxy?: URL | undefined; resolve?: Resolve | undefined },
): Promise<boolean> {
  if (!mayBePublic(host)) return true;
  if (isIP(host) || proxy) return false;
  return !(await resolve(host).catch(() => [])).every(isPublicAddress);
}
