// What the co-signer's pages share.
import type { JSX } from "preact";
import { call } from "../api.ts";
import { useData } from "../data.ts";
import { counted, decimal, moment, unitsOf } from "../format.ts";
import type { Asset, ChangeReply, GuardedBalance, GuardView, Me } from "../types.ts";
import { When } from "./basics.tsx";
import { Action } from "./forms.tsx";
import { Table } from "./table.tsx";

const tokenOf = ({ id }: Asset): string | undefined => id.split(":")[1];

/** A token always comes with its address: anyone can call theirs USDC. */
export function assetName(asset: Asset): string {
  return `${asset.symbol ?? "Token"} on ${asset.id.split(":")[0]}${tokenOf(asset) ? `, ${tokenOf(asset)}` : ""}`;
}

export interface Assets {
  options: Record<string, string>;
  /** What was typed, in base units. */
  unitsOf(id: string | undefined, typed: string): string;
}

export function useAssets(network?: string): Assets {
  const all = useData<{ assets: (Asset & { network: string })[] }>("assets").data?.assets ?? [];
  const assets = all.filter((asset) => (network ?? asset.network) === asset.network);
  return {
    options: Object.fromEntries(assets.map((asset) => [asset.id, assetName(asset)])),
    unitsOf(id, typed) {
      const decimals = assets.find((asset) => asset.id === id)?.decimals;
      if (typeof decimals !== "number") throw new Error("Choose an asset.");
      return unitsOf(typed, decimals);
    },
  };
}

export function Balances({
  balances,
  empty,
}: {
  balances: GuardedBalance[] | undefined;
  empty: string;
}): JSX.Element {
  const part = (name: "total" | "available" | "pending" | "frozen") => (balance: GuardedBalance) =>
    decimal(balance[name], balance.asset.decimals ?? 0);
  return (
    <Table
      list={{ data: balances }}
      empty={empty}
      keyOf={({ asset }) => asset.id}
      columns={{
        Asset: ({ asset }) => <bdi class="words">{assetName(asset)}</bdi>,
        Total: part("total"),
        Available: part("available"),
        Pending: part("pending"),
        Frozen: part("frozen"),
      }}
    />
  );
}

export function Sentences({ lines }: { lines: string[] }): JSX.Element {
  return (
    <>
      {lines.map((line) => (
        <span key={line} class="line words">
          {line}
        </span>
      ))}
    </>
  );
}

/** Asks for a change to the guard. Says whether it waits, and which earlier requests it ended. */
export async function change(method: string, path: string, body?: object): Promise<string> {
  const { approval, ended = [], warning = "" } = await call<ChangeReply>(method, path, body);
  const outcome = approval
    ? `It waits under Approvals, for ${counted(approval.needed, "approval")} or until ${moment(approval.readyAt ?? 0)}.`
    : "It is done.";
  const endings = ended.map(({ summary }) => `It cancels what was waiting: ${summary.join(" ")}`);
  return [outcome, ...endings, warning].join(" ").trim();
}

export function FreezeAll(): JSX.Element {
  const ask =
    "Freeze every guarded wallet, and cancel what is waiting? Unfreezing takes approval or time.";
  const act = (): Promise<string> =>
    call("POST", "cosigner/freeze").then(() => "Every guarded wallet is frozen.");
  return (
    <Action kind="danger" ask={ask} act={act}>
      Freeze everything
    </Action>
  );
}

interface FrozenProps {
  me: Me;
  /** Which freeze, by the path under which it is lifted. */
  path: string;
  subject: string;
  since: number;
}

/** Says what a freeze means, and how it ends. */
export function Frozen({ me, path, subject, since }: FrozenProps): JSX.Element {
  return (
    <div class="notice warn">
      <strong>
        {subject} has been frozen since <When at={since} />.
      </strong>{" "}
      Belfry signs and sends nothing but cancellations. An admin can ask to unfreeze, which takes
      approval or time.
      {me.role === "admin" && (
        <div class="actions">
          <Action act={() => change("POST", `${path}/unfreeze`)}>
            Ask to unfreeze {subject.toLowerCase()}
          </Action>
        </div>
      )}
    </div>
  );
}

/** Shows nothing unless the whole workspace is frozen. */
export function FrozenWorkspace({ me }: { me: Me }): JSX.Element | null {
  const since = useData<GuardView>("cosigner").data?.frozenAt ?? null;
  return since === null ? null : (
    <Frozen {...{ me, since }} path="cosigner" subject="The workspace" />
  );
}
