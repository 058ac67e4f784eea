import type { FastifyRequest } from "fastify";
import { z } from "zod";
import { findDevice, markDeviceAlive } from "../../core/delivery/push/devices.ts";
import { allow } from "../../core/http/access.ts";
import { Refusal } from "../../core/http/refusal.ts";
import { clientOf, type Server } from "../../core/http/server.ts";
import { GroupCommit } from "../../core/store/group-commit.ts";
import type { Secret } from "../../core/store/secret.ts";
import { byWeight } from "../../lib/batches.ts";
import { isNetworkName, type NetworkName } from "../../lib/bitcoin/networks.ts";
import { type AdmissionParts, admitVaults, type Vault } from "./admission.ts";
import { acknowledge, openAlerts } from "./phones.ts";
import { type Registered, type Registration, registerAll } from "./registration.ts";
import { ackBody, notificationsBody, registerBody } from "./requests.ts";

/** In keys, each of which may dirty a page of the index. */
const GROUP_CAPACITY = 1200;
const BASE_WEIGHT = 10;

export interface RouteParts extends AdmissionParts {
  secret: Secret;
  networks: NetworkName[];
  /** Whether each address has a daily budget of triggers. */
  limited: boolean;
}

/** About 65 of the app's older vaults. */
const LARGEST_PART = 4000;

const weightOf = ({ txids }: Vault): number => txids.length + 1;

/** The routes that the Rewind app calls. The app fixes their shape. */
export function addRewindRoutes(server: Server, parts: RouteParts): void {
  const { store, secret, clock } = parts;
  const registrations = new GroupCommit(store, GROUP_CAPACITY, (tx, requests: Registration[]) =>
    registerAll(tx, requests, secret, clock.now()),
  );
  const calls = new GroupCommit(store, GROUP_CAPACITY / BASE_WEIGHT, async (tx, ids: number[]) => {
    for (const id of [...new Set(ids)].sort()) await markDeviceAlive(tx, id, clock.now());
    return ids;
  });
  store.on("outbox", parts.signal, registrations.giveWay);

  /** The caller's device, if we know it. Its call shows that it is alive. */
  async function greet(pushToken: string): Promise<number | undefined> {
    const deviceId = await findDevice(store.db, secret, pushToken);
    // Even with a full disk, a phone that asks is answered.
    if (deviceId !== undefined) await Promise.allSettled([calls.write(deviceId)]);
    return deviceId;
  }

  function networkOf(request: FastifyRequest): NetworkName {
    const { networkId = "bitcoin" } = request.params as { networkId?: string };
    if (isNetworkName(networkId) && parts.networks.includes(networkId)) return networkId;
    const problem = isNetworkName(networkId) ? `${networkId} is off` : "no such network";
    throw new Refusal(
      400,
      `networkId: ${problem}. This tower watches ${parts.networks.join(", ")}`,
    );
  }

  for (const prefix of ["", "/:networkId"]) {
    const tags = ["Rewind app"];
    const params = z.object(prefix ? { networkId: z.string() } : {});
    server.get(
      `${prefix}/generate_204`,
      allow("public", { tags, params, summary: "See that the tower answers" }),
      (_, reply) => reply.code(204).send(),
    );

    server.post(
      `${prefix}/watchtower/register`,
      allow("public", { tags, params, summary: "Register a phone's vaults", body: registerBody }),
      async (request) => {
        const network = networkOf(request);
        const vaults = await admitVaults(parts, network, request.body.vaults);
        if (vaults.length === 0) return greet(request.body.pushToken).then(() => "OK");
        const client = parts.limited ? clientOf(request) : undefined;
        const outcomes: Registered[] = [];
        // One transaction for the largest request would hold up alerts. If a later part is refused,
        // the earlier ones stay watched, and the app sends them all again.
        for (const some of byWeight(vaults, weightOf, LARGEST_PART)) {
          const weight = some.reduce((sum, vault) => sum + weightOf(vault), BASE_WEIGHT);
          const registration = { ...request.body, network, vaults: some, client };
          outcomes.push(await registrations.write(registration, weight));
        }
        if (outcomes.includes("stored")) return "OK";
        throw new Refusal(409, "vaults: every one is registered already, and has been opened");
      },
    );

    server.post(
      `${prefix}/watchtower/ack`,
      allow("public", {
        tags,
        params,
        summary: "Acknowledge an alert, for this phone alone",
        body: ackBody,
      }),
      async (request) => {
        const network = networkOf(request);
        const { pushToken, vaultId } = request.body;
        const deviceId = await findDevice(store.db, secret, pushToken);
        const known =
          deviceId !== undefined &&
          // Not grouped: a wait behind registrations could make it close an alert that came later.
          (await store.write(async (tx) => {
            const found = await acknowledge(tx, { deviceId, network, vaultId }, clock.now());
            await markDeviceAlive(tx, deviceId, clock.now());
            return found;
          }));
        if (known) return "OK";
        throw new Refusal(404, "vaultId: this pushToken has not registered such a vault");
      },
    );

    server.post(
      `${prefix}/watchtower/notifications`,
      allow("public", {
        tags,
        params,
        summary: "List a phone's open alerts",
        body: notificationsBody,
      }),
      async (request) => {
        const network = networkOf(request);
        const deviceId = await greet(request.body.pushToken);
        if (deviceId === undefined) return { notifications: [] };
        return { notifications: await openAlerts(store.db, deviceId, network) };
      },
    );
  }
}
