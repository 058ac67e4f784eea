import type { JSX } from "preact";
import { useState } from "preact/hooks";
import { call, messageOf } from "../api.ts";
import { forPerson } from "../errors.ts";
import { counted } from "../format.ts";
import { requirePublic } from "../secrets.ts";
import { textOf } from "../text-files.ts";
import type { ColumnView, ImportReport, Place, Use, WalletChange } from "../types.ts";
import { Badge, Card, Problem } from "./basics.tsx";
import { FileDrop } from "./drop.tsx";
import { Action, Form, review } from "./forms.tsx";
import { Understood } from "./wallet-adding.tsx";

/** Lines of one list that are shown until the user asks for all. */
const SHOWN = 20;

const USES: Record<Use, string> = {
  address: "Address",
  label: "Label",
  network: "Network",
  cold: "Cold",
  hot: "Hot (a yes is not cold)",
  gapLimit: "Gap limit",
  ignore: "Ignored",
};

/** A file, and the user's corrections by column. */
interface Upload {
  file: Blob;
  chosen: Record<string, Use>;
}

async function send(
  { file, chosen }: Upload,
  preview: boolean,
  unguard: boolean,
): Promise<ImportReport> {
  requirePublic(await textOf(file), { isTable: true });
  const columns = Object.entries(chosen).map((pair) => pair.join(":"));
  const query = `preview=${preview}&unguard=${unguard}&columns=${columns.join(",")}`;
  return call("POST", `wallets/import?${query}`, file);
}

/** A preview always shows what the file would un-guard, so that the user can be asked. */
const previewOf = (upload: Upload): Promise<ImportReport> => send(upload, true, true);

function placeOf({ sheet, row, column }: Partial<Place>): string {
  const parts = [sheet && `Sheet “${sheet}”`, row && `Row ${row}`, column && `column ${column}`];
  const place = parts.filter(Boolean).join(", ");
  return place && `${place}: `;
}

const nameOf = ({ id, before, after }: WalletChange): string => before?.label ?? after.label ?? id;

function Lines({ lines }: { lines: (string | JSX.Element)[] }): JSX.Element {
  const [all, setAll] = useState(false);
  return (
    <>
      <ul class="report">
        {lines.slice(0, all ? undefined : SHOWN).map((line, n) => (
          <li key={n}>{line}</li>
        ))}
      </ul>
      {!all && lines.length > SHOWN && (
        <button type="button" onClick={() => setAll(true)}>
          Show all {lines.length.toLocaleString()}
        </button>
      )}
    </>
  );
}

function Notice(props: { tone: "warn" | "bad"; title: string; lines: string[] }) {
  if (props.lines.length === 0) return null;
  return (
    <div class={`notice ${props.tone}`}>
      <strong>{props.title}</strong>
      <Lines lines={props.lines} />
    </div>
  );
}

/** All that the import does not take as the file has it, and the wallets that lose their guard. */
function Remarks({ report }: { report: ImportReport }): JSX.Element {
  const { preview, errors, ignored = [], warnings = [], unguarded = [] } = report;
  return (
    <>
      <Notice
        tone="bad"
        title={preview ? "Would no longer be cold" : "No longer cold"}
        lines={unguarded.map((wallet) => placeOf(wallet) + nameOf(wallet))}
      />
      <Notice
        tone="warn"
        title={preview ? "Would be left out" : "Left out"}
        lines={errors.map((one) => placeOf(one) + one.error)}
      />
      <Notice tone="warn" title="Not read" lines={ignored.map(({ message }) => message)} />
      <Notice
        tone="warn"
        title="Take note"
        lines={warnings.map((one) => placeOf(one) + one.warning)}
      />
    </>
  );
}

function Change({ wallet }: { wallet: WalletChange }): JSX.Element {
  const { id, network, before, after } = wallet;
  const details = before
    ? [
        before.label !== after.label && `renamed to “${after.label}”`,
        before.cold !== after.cold && (after.cold ? "becomes cold" : "no longer cold"),
        before.gapLimit !== after.gapLimit && `gap limit ${before.gapLimit} to ${after.gapLimit}`,
      ]
    : [network ?? "EVM", after.gapLimit && `gap limit ${after.gapLimit}`];
  return (
    <>
      {before ? "Change" : "Add"} <bdi>{(before ?? after).label ?? "Unnamed"}</bdi>:{" "}
      {details.filter(Boolean).join(", ")}{" "}
      <Badge tone="plain">{after.cold ? "Cold" : "Not cold"}</Badge>
      <code class="line">{id}</code>
    </>
  );
}

function ColumnChoice(props: { view: ColumnView; choose(use: Use): void }): JSX.Element {
  const { sheet, column, heading, use } = props.view;
  const id = `import-column-${column}`;
  const name = `${sheet ? `${sheet}, column` : "Column"} ${column.replace(/^\d+\./, "")}`;
  return (
    <div class="field">
      <label for={id}>{heading ? `${name}: ${heading}` : name}</label>
      <select
        id={id}
        value={use}
        onChange={(event) => props.choose(event.currentTarget.value as Use)}
      >
        {Object.entries(USES).map(([value, text]) => (
          <option key={value} value={value}>
            {text}
          </option>
        ))}
      </select>
    </div>
  );
}

interface Draft extends Upload {
  report: ImportReport;
}

function Preview(props: { first: Draft; close(done?: ImportReport): void }): JSX.Element {
  const [draft, setDraft] = useState(props.first);
  const [status, setStatus] = useState<{ busy?: true; problem?: string }>({});
  const { columns = [], wallets = [], unguarded = [], understood } = draft.report;
  const changes = ["change", "add"].flatMap((kind) => wallets.filter((one) => one.action === kind));

  async function correct(column: string, use: Use): Promise<void> {
    if (status.busy) return setStatus({ busy: true });
    const upload = { file: draft.file, chosen: { ...draft.chosen, [column]: use } };
    setStatus({ busy: true });
    try {
      setDraft({ ...upload, report: await previewOf(upload) });
      setStatus({});
    } catch (error) {
      setStatus({ problem: forPerson(messageOf(error)) });
    }
  }

  async function run(unguard: boolean): Promise<undefined> {
    if (status.busy) throw new Error("Wait for the preview of your correction");
    if (unguard) {
      // The wallets may have changed while the preview was being read.
      const report = await previewOf(draft);
      setDraft({ ...draft, report });
      const names = (report.unguarded ?? []).map(nameOf);
      const list = names.slice(0, SHOWN).join(", ") + (names.length > SHOWN ? ", …" : "");
      const count = counted(names.length, "wallet");
      review(`Stop guarding ${count} as cold? A spend will no longer ring: ${list}`);
    }
    props.close(await send(draft, false, unguard));
  }

  return (
    <>
      <p>Nothing is saved yet. {columns.length > 0 && "Check what each column is taken for."}</p>
      {understood && <Understood preview={{ ...understood, notes: [] }} />}
      <div class="column-uses" aria-busy={status.busy}>
        {columns.map((view) => (
          <ColumnChoice key={view.column} view={view} choose={(use) => correct(view.column, use)} />
        ))}
      </div>
      <Problem text={status.problem} />
      <p aria-live="polite">
        It would add {counted(draft.report.added, "wallet")}, change{" "}
        {changes.length - draft.report.added}, and leave {wallets.length - changes.length} as they
        are.
      </p>
      <Remarks report={draft.report} />
      <Lines lines={changes.map((wallet) => <Change key={wallet.id} wallet={wallet} />)} />
      <div class="actions">
        <Action act={() => run(false)}>
          {unguarded.length > 0 ? "Import, and keep them cold" : "Import"}
        </Action>
        {unguarded.length > 0 && (
          <Action kind="danger" act={() => run(true)}>
            Import, and turn cold off
          </Action>
        )}
        <button type="button" onClick={() => props.close()}>
          Cancel
        </button>
      </div>
    </>
  );
}

export function WalletImport(): JSX.Element {
  const [{ draft, done }, setState] = useState<{ draft?: Draft; done?: ImportReport }>({});
  async function open(_: unknown, all: FormData): Promise<undefined> {
    setState({});
    // A copy, so that what is imported is what was previewed, even if the file is saved again.
    const file = new Blob([await (all.get("file") as File).arrayBuffer()], { type: "text/csv" });
    const upload = { file, chosen: {} };
    setState({ draft: { ...upload, report: await previewOf(upload) } });
  }
  return (
    <Card title="Import a list">
      {draft ? (
        <Preview first={draft} close={(report) => setState({ done: report })} />
      ) : (
        <Form submit="Preview" send={open}>
          <FileDrop
            label="CSV file or Excel workbook"
            name="file"
            hint="With a column of addresses, and if you like label, network, cold and gap limit."
          />
        </Form>
      )}
      <div aria-live="polite">
        {done && (
          <>
            <p class={`notice ${done.errors.length > 0 ? "warn" : "good"}`}>
              Added {counted(done.added, "wallet")}
              {done.existing > 0 && `, and found ${done.existing} watched already`}.
            </p>
            <Remarks report={done} />
          </>
        )}
      </div>
    </Card>
  );
}
