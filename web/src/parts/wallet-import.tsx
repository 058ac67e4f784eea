import type { JSX } from "preact";
import { call } from "../api.ts";
import { counted } from "../format.ts";
import type { ImportReport } from "../types.ts";
import { Card } from "./basics.tsx";
import { FileDrop } from "./drop.tsx";
import { Form, type Values } from "./forms.tsx";

const ERRORS_SHOWN = 50;

async function upload(_: Values, all: FormData): Promise<JSX.Element> {
  const { added, existing, errors } = await call<ImportReport>(
    "POST",
    "wallets/import",
    all.get("file") as File,
  );
  return (
    <div class={`notice ${errors.length > 0 ? "warn" : "good"}`}>
      Added {counted(added, "wallet")}
      {existing > 0 && `, and found ${existing} watched already`}.
      {errors.length > 0 && ` Left out ${counted(errors.length, "row")}:`}
      {errors.slice(0, ERRORS_SHOWN).map(({ row, error }) => (
        <span key={row} class="line">
          Row {row}: {error}
        </span>
      ))}
    </div>
  );
}

export function WalletImport(): JSX.Element {
  return (
    <Card title="Import a list">
      <Form submit="Import" send={upload}>
        <FileDrop
          label="CSV file"
          name="file"
          hint="With a column named address, and if you like label, network, cold and gap limit."
        />
      </Form>
    </Card>
  );
}
