import { type Caller, exposure } from "../../core/accounts/index.ts";
import { noteOf } from "../../core/delivery/channels/channel.ts";
import { type Endpoint, secretsOf } from "../../core/delivery/endpoints.ts";
import { recordEvents } from "../../core/delivery/events.ts";
import { FREEZE_PATH, freezeToken } from "../../core/delivery/freeze-links.ts";
import type { ViewParts } from "./views.ts";

/**
 * Tells a channel that it is about to be silenced, if its workspace has guarded wallets. A thief
 * would otherwise delete the channels first, and loosen the rules unheard. It gets one try, as
 * its queue is about to go.
 */
export async function notifyBeforeRemoval(
  { store, secret, clock, channels, publicUrl }: ViewParts & { publicUrl(): string },
  caller: Caller,
  endpoint: Endpoint,
): Promise<void> {
  if (endpoint.state === "inactive" || endpoint.wallet) return;
  const title = `Channel ${endpoint.id} (${endpoint.kind}) is being removed or changed, and may hear nothing more`;
  const news = await exposure(store.db, caller, title, clock.now());
  if (!news) return;
  const freezeUrl = `${publicUrl()}${FREEZE_PATH}/${freezeToken(secret, news, endpoint.id)}`;
  const secrets = secretsOf(endpoint, secret, news.at);
  const note = { ...noteOf(news), freezeUrl };
  const addressee = { trusted: endpoint.trusted === 1, secrets };
  await channels.send(secret.unseal(endpoint.url_sealed), note, addressee);
  const only: typeof news.only = (other) =>
    other.id !== endpoint.id && news.only?.(other) !== false;
  await store.write((tx) => recordEvents(tx, [{ ...news, only }]));
}
