import type { JSX } from "preact";
import { download } from "../api.ts";
import type { ExportFormat, GuardedView } from "../types.ts";
import { Card } from "./basics.tsx";
import { Action } from "./forms.tsx";

const FILES: Record<ExportFormat, { label: string; ending: string }> = {
  descriptor: { label: "Descriptor", ending: "-descriptor.txt" },
  bsms: { label: "BSMS record", ending: ".bsms" },
  coldcard: { label: "Coldcard", ending: "-coldcard.txt" },
  core: { label: "Bitcoin Core", ending: "-core.json" },
  electrum: { label: "Electrum", ending: "-electrum.json" },
};

export function WalletExport({ wallet }: { wallet: GuardedView }): JSX.Element | null {
  const { id, layout } = wallet;
  if (layout === null) return null;
  return (
    <Card title="Export">
      {layout === "bitgo" ? (
        <p>
          This wallet has BitGo's layout, which no other wallet's file can describe in full. The
          recovery sheet has descriptors for all but its p2tr addresses.
        </p>
      ) : (
        <>
          <p>
            Save the wallet as a file, to register it on your signing device or to watch it
            elsewhere. The file holds no private key, but shows all the wallet's coins.
          </p>
          <div class="actions">
            {Object.entries(FILES).map(([format, { label, ending }]) => (
              <Action
                key={format}
                act={() =>
                  download(`guarded-wallets/${id}/export?format=${format}`, `wallet-${id}${ending}`)
                }
              >
                {label}
              </Action>
            ))}
          </div>
          <small>Check that the other side shows the same addresses as this page.</small>
        </>
      )}
    </Card>
  );
}
