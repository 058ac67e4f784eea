import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import type { Tone } from "../protection.ts";
import type { CopyView, SharingView } from "../types.ts";
import { Badge, Copyable } from "./basics.tsx";
import { Action } from "./forms.tsx";

const STATES: Record<CopyView["state"], [Tone, string]> = {
  confirmed: ["good", "Confirmed"],
  sending: ["warn", "Not there yet"],
  changing: ["bad", "Not confirmed"],
  dropping: ["bad", "Not confirmed"],
  late: ["bad", "Too late"],
};

/** How one copy stands with one partner. `title` names whichever of the two the page does not. */
export function Copy({ copy, title }: { copy: CopyView; title: string }): JSX.Element {
  const [tone, words] = copy.fault ? (["bad", "Useless"] as const) : STATES[copy.state];
  return (
    <div class="account">
      <strong>
        <bdi>{title}</bdi>
      </strong>{" "}
      <Badge tone={tone}>{words}</Badge>
      <span class="line">{copy.summary}</span>
      {copy.standDownLink && (
        <details>
          <summary>Its stand-down link</summary>
          <p class="muted">
            If this tower is down, only this link stops that partner from sweeping your own
            withdrawal. Keep it now, away from the phone that holds the wallet.
          </p>
          <Copyable text={copy.standDownLink} />
        </details>
      )}
    </div>
  );
}

/** Which partners have confirmed a rescue's orders. With `mayShare`, it also has the switch. */
export function Sharing({
  rescueId,
  mayShare = false,
}: {
  rescueId: number;
  mayShare?: boolean;
}): JSX.Element | null {
  const path = `rescues/${rescueId}/partners`;
  const { data } = useData<SharingView>(path);
  if (!data || !(data.copies.length > 0 || mayShare)) return null;
  return (
    <>
      {data.copies.map((copy) => (
        <Copy
          key={`${copy.partnerId} ${copy.rescueId}`}
          copy={copy}
          title={`Partner ${copy.partner}`}
        />
      ))}
      {mayShare && (
        <div class="actions">
          <Action
            ask={
              data.shared
                ? "Partners would no longer rescue it when this tower is down. Go on?"
                : undefined
            }
            act={async () => void (await call(data.shared ? "DELETE" : "PUT", path))}
          >
            {data.shared ? "Stop sharing with partners" : "Share with partners"}
          </Action>
        </div>
      )}
    </>
  );
}
