// The link by which a partner's owner stands us down when their own tower cannot.
import { hash } from "node:crypto";
import { type AnswerPage, addLinkPage } from "../../core/alerts/answer-page.ts";
import { tipHeightOf } from "../../core/chain/tracker/status.ts";
import { escapeHtml } from "../../core/http/pages.ts";
import type { Server } from "../../core/http/server.ts";
import { type Db, type Tx, writeUnderLock } from "../../core/store/store.ts";
import { HOUR } from "../../lib/clock.ts";
import { resumeStoodBy, USUAL_HOURS } from "../rescue/index.ts";
import { type Held, stateOfCopy } from "./holding.ts";
import { applyOrders, BY_LINK, BY_TOWER } from "./obeying.ts";
import { findPartner, ownName, type Partner, type PartnerParts, tell } from "./partner.ts";

export const STAND_DOWN_PATH = "/stand-down";
const RESUME_PATH = "/resume";

const UNKNOWN: AnswerPage = {
  status: 404,
  heading: "This link does not work",
  content: "<p>It is cut short, or this tower no longer holds that rescue.</p>",
};

const TOO_LATE: AnswerPage = {
  status: 409,
  heading: "It is too late to stand down",
  content: "<p>The rescue has been sent, or the coins have moved.</p>",
};

const OTHERS =
  "<p>Each other partner has a link of its own. Your own tower will still rescue the vault if it comes back, until you stand it down there too.</p>";

const button = (text: string): string =>
  `<form method="post"><button class="danger">${text}</button></form>`;

function heldBy(db: Db, token: string): Promise<Held | undefined> {
  return db
    .selectFrom("held_copies")
    .selectAll()
    .where("link_digest", "=", hash("sha256", token))
    .executeTakeFirst();
}

export async function addLinkPages(server: Server, parts: PartnerParts): Promise<void> {
  const { store, clock } = parts;

  async function change(tx: Tx, before: Held, isDown: boolean): Promise<void> {
    const now = clock.now();
    // An opening that is under way is covered, however long ago its trigger was mined.
    const isOpening = ["waiting", "stood-down"].includes(await stateOfCopy(tx.db, before));
    const stood_above = isOpening ? 0 : await tipHeightOf(tx.db, before.network);
    const changes = isDown
      ? { stood_until: now + USUAL_HOURS * HOUR, stood_above }
      : ({ stood_until: null, stood_above: null, orders_state: "overruled" } as const);
    await tx.db.updateTable("held_copies").set(changes).where("id", "=", before.id).execute();
    if (before.rescue_id !== null) {
      if (!isDown) await resumeStoodBy(tx, before.rescue_id, [BY_LINK, BY_TOWER], now);
      await applyOrders(tx, parts, { ...before, ...changes });
    }
    const partner = (await findPartner(tx.db, before.partner_id)) as Partner;
    const notice = isDown
      ? {
          title: `Your partner ${ownName(parts)} was stood down by its link`,
          body: "It will not rescue one of your vaults. If that was not you, open the link and take it back now.",
        }
      : {
          title: `The stand-down of your partner ${ownName(parts)} was taken back`,
          body: "It will rescue the vault under your policy, until your own tower says otherwise.",
        };
    await tell(tx, "their owner", partner, { type: "partner.stood_down", ...notice }, now);
  }

  /** Only a press writes, and so takes the lock. */
  const pageOf =
    (
      work: (
        db: Db,
        held: Held,
        token: string,
        act?: (isDown: boolean) => Promise<void>,
      ) => Promise<AnswerPage>,
    ) =>
    async (token: string, pressed: boolean): Promise<AnswerPage> => {
      const found = await heldBy(store.db, token);
      if (!found) return UNKNOWN;
      if (!pressed) return work(store.db, found, escapeHtml(token));
      return writeUnderLock(store, async (tx) => {
        const held = await heldBy(tx.db, token);
        return held
          ? work(tx.db, held, escapeHtml(token), (isDown) => change(tx, held, isDown))
          : UNKNOWN;
      });
    };

  await addLinkPage(
    server,
    STAND_DOWN_PATH,
    pageOf(async (db, held, token, act) => {
      const state = await stateOfCopy(db, held);
      if (["racing", "rescued", "released", "lost"].includes(state)) return TOO_LATE;
      const isOpening = state === "waiting" || state === "stood-down";
      const covers = isOpening
        ? "this opening"
        : `the first opening within ${USUAL_HOURS} hours, whoever makes it`;
      const takeBack = `<p><a href="..${RESUME_PATH}/${token}">Take a stand-down back</a></p>`;
      if (!act) {
        const isDown = state === "stood-down" || (held.stood_until ?? 0) > clock.now();
        // Until the copy is opened, a stand-down in its orders cannot be read.
        const mayBeDown = isDown || !isOpening;
        const content = `<p>This partner tower will not rescue ${covers}. Do this only if you are opening the vault yourself.</p>${button("Stand it down")}`;
        return {
          heading: isDown ? "This partner is stood down" : "Stand this partner down?",
          content: content + (mayBeDown ? takeBack : ""),
        };
      }
      await act(true);
      return {
        heading: "This partner is stood down",
        content: `<p>It will not rescue ${covers}.</p>${OTHERS}${takeBack}`,
      };
    }),
  );

  await addLinkPage(
    server,
    RESUME_PATH,
    pageOf(async (_db, _held, _token, act) => {
      const effect =
        "<p>This partner will rescue the vault under your policy, and at once if that time has come. If your own tower is up, take the stand-down back there too, or it repeats it.</p>";
      await act?.(false);
      return act
        ? { heading: "The stand-down is taken back", content: effect }
        : { heading: "Take the stand-down back?", content: effect + button("Take it back") };
    }),
  );
}
