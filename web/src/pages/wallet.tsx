import type { JSX } from "preact";
import { call, download } from "../api.ts";
import { useData, useList } from "../data.ts";
import { decimal, duration, unitsOf } from "../format.ts";
import { BalancePlot } from "../parts/balance.tsx";
import { Badge, Card, Copyable, Problem, When } from "../parts/basics.tsx";
import { BitcoinAmount, Coins, Labels } from "../parts/bitcoin-wallet.tsx";
import { Action, Field, Form, type Values } from "../parts/forms.tsx";
import { Table } from "../parts/table.tsx";
import { FirstAddresses } from "../parts/wallet-adding.tsx";
import { WalletAlerts } from "../parts/wallet-alert.tsx";
import type { BalanceView, DetailedWalletView, Me, TransactionView, WalletView } from "../types.ts";

const COINS = { evm: { symbol: "ETH", decimals: 18 }, bitcoin: { symbol: "BTC", decimals: 8 } };

const TYPES: Record<TransactionView["txType"], string> = {
  eth_transfer: "Transfer",
  btc_transfer: "Transfer",
  erc20_transfer: "Token transfer",
  erc20_approval: "Token approval",
  uniswap_swap: "Swap",
  coinbase: "Mining reward",
  unknown: "Contract call",
};

/** A symbol is the token's own word, so it never stands without the token's address. */
function Token({
  symbol,
  address,
}: {
  symbol: string | null | undefined;
  address: string;
}): JSX.Element {
  return (
    <>
      <bdi>{symbol ?? "units"}</bdi>
      <code class="line">{address}</code>
    </>
  );
}

function amountsOf(wallet: string, one: TransactionView): JSX.Element {
  if (!("valueWei" in one)) return <BitcoinAmount payment={one} />;
  const { valueWei, sentWei, receivedWei, fromAddress, toAddress, status, tokenTransfers } = one;
  const isToItself = valueWei !== "0" && status === 1 && fromAddress === toAddress;
  return (
    <>
      {sentWei !== "0" && <span class="line">−{decimal(sentWei, 18)} ETH</span>}
      {receivedWei !== "0" && <span class="line">+{decimal(receivedWei, 18)} ETH</span>}
      {isToItself && <span class="line muted">To itself</span>}
      {tokenTransfers
        .slice(0, 5)
        .map(({ tokenAddress, tokenSymbol, tokenDecimals = 0, from, to, value, forged }) => (
          <span key={tokenAddress + from + to + value} class="line">
            {forged
              ? "Nothing left it. A forged transfer of "
              : from === to
                ? "To itself: "
                : `${from === wallet ? "−" : "+"}${decimal(value, tokenDecimals)} `}
            <Token symbol={tokenSymbol} address={tokenAddress} />
          </span>
        ))}
    </>
  );
}

function stateOf(one: TransactionView): JSX.Element {
  if (one.state !== "confirmed")
    return <Badge tone={one.state === "pending" ? "warn" : "plain"}>{one.state}</Badge>;
  return "status" in one && one.status === 0 ? (
    <Badge tone="bad">failed</Badge>
  ) : (
    <Badge tone="good">block {one.blockNumber}</Badge>
  );
}

function Balances({ wallet: { id, kind }, me }: { wallet: WalletView; me: Me }): JSX.Element {
  const list = useList<BalanceView>(`wallets/${id}/balances`, "balances");
  const amount = (which: "confirmed" | "pending" | "spendable") => (one: BalanceView) =>
    decimal(one[which], one.decimals ?? 0);
  const add = async ({ tokenAddress }: Values): Promise<undefined> =>
    void (await call("POST", `wallets/${id}/tokens`, { tokenAddress: tokenAddress?.trim() }));
  const removal = ({ tokenAddress, added }: BalanceView): JSX.Element | false =>
    added === true && (
      <Action act={async () => void (await call("DELETE", `wallets/${id}/tokens/${tokenAddress}`))}>
        Remove
      </Action>
    );
  return (
    <Card title="Balance">
      <Table
        list={list}
        empty="Its network is off."
        keyOf={({ network, tokenAddress }) => `${network} ${tokenAddress}`}
        columns={{
          Asset: ({ symbol, tokenAddress }) =>
            tokenAddress ? <Token symbol={symbol} address={tokenAddress} /> : symbol,
          Network: ({ network }) => network,
          Confirmed: amount("confirmed"),
          ...(kind === "bitcoin" && { Pending: amount("pending"), Spendable: amount("spendable") }),
        }}
        {...(me.role === "admin" && list.data?.some(({ added }) => added) && { actions: removal })}
      />
      {list.data?.some(({ hasMoreTokens }) => hasMoreTokens) && (
        <p class="muted">It was sent more kinds of token than are listed. Add any that you miss.</p>
      )}
      {list.data?.map(
        (one) => !one.tokenAddress && <BalancePlot key={one.network} balance={one} />,
      )}
      {kind === "evm" && me.role !== "viewer" && (
        <Form submit="Add the token" send={add}>
          <Field
            label="Token's address"
            name="tokenAddress"
            required
            hint="For a token that it held before the watch began. Well-known ones are found without this."
          />
        </Form>
      )}
    </Card>
  );
}

function Settings({ wallet }: { wallet: WalletView }): JSX.Element {
  const { id, kind, cold, thresholds, gapLimit } = wallet;
  const { symbol, decimals } = COINS[kind];
  const change = async (body: object): Promise<undefined> =>
    void (await call("PATCH", `wallets/${id}`, body));
  const save = ({ label, large, count, gap }: Values): Promise<undefined> =>
    change({
      label,
      gapLimit: gap && Number(gap),
      thresholds: {
        largeTransfer: large && unitsOf(large, decimals),
        velocityCount: count && Number(count),
      },
    });
  async function remove(): Promise<undefined> {
    await call("DELETE", `wallets/${id}`);
    location.hash = "wallets";
  }
  const large =
    thresholds.largeTransfer === null ? "off" : decimal(thresholds.largeTransfer, decimals);
  return (
    <Card title="Settings">
      <Form submit="Save" send={save}>
        <Field label="Label" name="label" hint="What you leave empty stays as it is." />
        <Field label={`Alert above, in ${symbol}`} name="large" hint={`Now ${large}.`} />
        <Field
          label={`Alert above so many sends in ${duration(thresholds.velocityWindowMs)}`}
          name="count"
          type="number"
          hint={`Now ${thresholds.velocityCount ?? "off"}.`}
        />
        {gapLimit !== null && (
          <Field label="Gap limit" name="gap" type="number" hint={`Now ${gapLimit}.`} />
        )}
      </Form>
      <div class="actions">
        <Action
          ask={cold ? "A spend from it would not ring you any more. Go on?" : undefined}
          act={() => change({ cold: !cold })}
        >
          {cold ? "Stop guarding as cold" : "Guard as cold"}
        </Action>
        {kind === "bitcoin" && (
          <Action act={async () => void (await call("POST", `wallets/${id}/rescan`))}>
            Rescan
          </Action>
        )}
        <Action
          ask="Stop watching it, and forget its history? An unanswered alert goes on reminding."
          act={remove}
        >
          Stop watching
        </Action>
      </div>
    </Card>
  );
}

export function Wallet({ id, me }: { id: string; me: Me }): JSX.Element {
  const { data: wallet, error } = useData<DetailedWalletView>(`wallets/${id}`);
  const transactions = useList<TransactionView>(
    `wallets/${id}/transactions?state=all&limit=20`,
    "transactions",
  );
  if (!wallet) return error ? <Problem text={error} /> : <p class="muted">Loading…</p>;
  return (
    <>
      <Card title={wallet.label ?? "Unnamed"}>
        {!wallet.followed && <Problem text="Its network is off, so it is not watched." />}
        <FirstAddresses accounts={wallet.accounts} />
        {wallet.accounts.length === 0 ? (
          <Copyable text={wallet.address} />
        ) : (
          <details>
            <summary>Descriptors</summary>
            {wallet.descriptors.map((descriptor) => (
              <Copyable key={descriptor} text={descriptor} />
            ))}
          </details>
        )}
        <p class="muted">
          {wallet.cold && "It is guarded as cold. "}
          {wallet.history.note}
        </p>
        {wallet.detection.map(({ network, note, problem }) => (
          <div key={network}>
            <p class="muted">
              <strong>On {network}:</strong> {note}
            </p>
            {problem && <Problem text={`Its balance cannot be compared now (${problem}).`} />}
          </div>
        ))}
      </Card>
      <Balances wallet={wallet} me={me} />
      <Card title="Alerts">
        <WalletAlerts me={me} path={`wallets/${id}/alerts`} />
      </Card>
      <Card title="Transactions">
        <Table
          list={transactions}
          empty="There is none yet."
          keyOf={({ network, hash }) => network + hash}
          columns={{
            Transaction: (one) => (
              <>
                {"label" in one && one.label ? (
                  <bdi>{one.label}</bdi>
                ) : (
                  `${TYPES[one.txType]} on ${one.network}`
                )}
                <code class="line">{one.hash}</code>
              </>
            ),
            Amount: (one) => amountsOf(wallet.id, one),
            State: stateOf,
            Time: ({ timestamp }) => <When at={timestamp * 1000} />,
          }}
        />
        <Action act={() => download(`wallets/${id}/export`, `${id}.csv`)}>Export as CSV</Action>
      </Card>
      {wallet.kind === "bitcoin" && <Coins id={id} />}
      {wallet.kind === "bitcoin" && <Labels id={id} mayImport={me.role !== "viewer"} />}
      {me.role === "admin" && <Settings wallet={wallet} />}
    </>
  );
}
