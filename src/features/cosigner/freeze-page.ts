import { type AnswerPage, addLinkPage } from "../../core/alerts/answer-page.ts";
import { FREEZE_PATH, warrantOf } from "../../core/delivery/freeze-links.ts";
import type { Server } from "../../core/http/server.ts";
import { freeze } from "./freezing.ts";
import { type CosignerParts, inTurn } from "./parts.ts";
import { settingsOf } from "./settings.ts";

const BROKEN: AnswerPage = {
  status: 404,
  heading: "This link does not work",
  content: "<p>It may be cut short or old. You can also freeze in the dashboard.</p>",
};

const LIMIT =
  "<p>It cannot recall what Belfry has signed, or stop someone who has both your key and the backup key.</p>";

/** The link in a message. It freezes the whole workspace, since its reader may not know what is at risk. */
export function addFreezePage(server: Server, parts: CosignerParts): Promise<void> {
  return addLinkPage(server, FREEZE_PATH, async (token, pressed) => {
    const warrant = warrantOf(parts.secret, token, parts.clock.now());
    if (!warrant) return BROKEN;
    const who = {
      actor: `the link sent to channel ${warrant.endpointId}`,
      workspaceId: warrant.workspaceId,
    };
    if (pressed) {
      await inTurn(parts, (tx) => freeze(tx, parts, who));
      const content = `<p>Belfry signs nothing for this workspace. Waiting spends and changes are cancelled.</p>${LIMIT}`;
      return { heading: "Frozen", content };
    }
    const frozen = (await settingsOf(parts.store.db, who.workspaceId)).frozenAt !== null;
    const effect = frozen
      ? "The workspace is frozen already. Freezing again cancels any request to unfreeze it."
      : "Belfry will sign nothing for any wallet of this workspace, and cancel the spends and changes that wait. Unfreezing takes approval or time.";
    const form = `<form method="post"><button class="danger">Freeze</button></form>`;
    return { heading: "Freeze the co-signer?", content: `<p>${effect}</p>${LIMIT}${form}` };
  });
}
