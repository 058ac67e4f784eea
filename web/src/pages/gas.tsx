import type { JSX } from "preact";
import { call } from "../api.ts";
import { useList } from "../data.ts";
import { decimal, unitsOf } from "../format.ts";
import { Badge, Card, Copyable, When } from "../parts/basics.tsx";
import { Everything, requireOneAmount } from "../parts/everything.tsx";
import { Action, Field, Form, named, type Review, type Values } from "../parts/forms.tsx";
import { List, Table } from "../parts/table.tsx";
import type { JobView, StationView } from "../types.ts";
import type { PageProps } from "./page.ts";

const LIMITS = [
  ["maxGasPrice", "Highest gas price, in gwei", 9],
  ["dailyBudget", "Daily budget, in ETH", 18],
  ["threshold", "Top a wallet up below, in ETH", 18],
  ["cap", "And up to, in ETH", 18],
  ["lowBalance", "Warn below, in ETH", 18],
] as const;

const eth = (wei: string): string => `${decimal(wei, 18)} ETH`;

function Controls({ station }: { station: StationView }): JSX.Element {
  const path = `gas-stations/${station.id}`;
  async function save(values: Values): Promise<string> {
    const given = LIMITS.map(([name, , decimals]) => [
      name,
      values[name] && unitsOf(values[name], decimals),
    ]);
    await call("PATCH", path, Object.fromEntries(given));
    return "The limits are saved.";
  }
  const fuel = async (address: string | undefined, enabled: boolean): Promise<undefined> =>
    void (await call("PUT", `${path}/auto-fuel`, { address, enabled }));
  const fuelling = async ({ address }: Values): Promise<Review> => ({
    question: `Keep ${address} topped up?`,
    details: [
      `Whenever it has less than ${eth(station.threshold)}, the station fills it to ${eth(station.cap)}, within the daily budget of ${eth(station.dailyBudget)}.`,
    ],
    send: () => fuel(address, true),
  });
  async function withdrawal(values: Values): Promise<Review> {
    requireOneAmount(values);
    const { address } = values;
    const amount = values.amount && unitsOf(values.amount, 18);
    const { balance } = amount ? station : await call<StationView>("GET", path);
    if (!amount && balance === null) throw new Error("The chain cannot be asked for the balance.");
    const what = amount ? eth(amount) : `all ${eth(balance ?? "0")}, less a margin for the fee,`;
    return {
      question: `Send ${what} to ${address}?`,
      details: [
        `It leaves the gas station on ${station.network}, and cannot be called back.`,
        ...(amount ? [] : ["No Safe there can spend until the station is filled again."]),
      ],
      async send(once) {
        const job = await call<JobView>("POST", `${path}/withdrawals`, { address, amount }, once);
        return `${eth(job.value)} is on its way.`;
      },
    };
  }
  return (
    <div class="pair">
      <Card title={`Limits on ${station.network}`}>
        <Form submit="Save the limits" send={save}>
          {LIMITS.map(([name, label, decimals]) => (
            <Field
              key={name}
              label={label}
              name={name}
              hint={`Now ${decimal(station[name], decimals)}.`}
            />
          ))}
        </Form>
      </Card>
      <div>
        <Card title={`Auto-fuel on ${station.network}`}>
          <Table
            list={{ data: station.autoFuel }}
            empty="It is off for every wallet."
            keyOf={(address) => address}
            columns={{ Wallet: (address) => <code>{address}</code> }}
            actions={(address) => <Action act={() => fuel(address, false)}>Turn off</Action>}
          />
          <Form submit="Turn on" review={fuelling}>
            <Field label="A watched wallet's address" name="address" required />
          </Form>
        </Card>
        <Card title={`Withdraw on ${station.network}`}>
          <Form submit="Withdraw" review={withdrawal}>
            <Field label="To" name="address" required />
            <Field label="ETH" name="amount" hint="Such as 0.25." />
            <Everything label="Everything, less a margin for the fee" />
          </Form>
        </Card>
      </div>
    </div>
  );
}

function Station({ station, isAdmin }: { station: StationView; isAdmin: boolean }): JSX.Element {
  const { id, network, address, balance, low, hindrance, spentToday, dailyBudget } = station;
  return (
    <>
      <Card title={`On ${network}`}>
        <p>
          {balance === null ? "The chain cannot be asked" : `It holds ${eth(balance)}`}, and has
          spent {eth(spentToday)} of {eth(dailyBudget)} in 24 hours.{" "}
          {low && <Badge tone="warn">Low</Badge>}{" "}
          {hindrance && <Badge tone="bad">Held up: {hindrance}</Badge>}
        </p>
        {station.frozen && (
          <p class="notice warn">
            {station.frozen} Until that ends, the station makes no withdrawal or top-up.
          </p>
        )}
        <Copyable text={address} />
        <Table
          list={useList<JobView>(`gas-stations/${id}/transactions?limit=10`, "transactions")}
          empty="It has sent nothing. Pay ETH to its address to fill it."
          keyOf={(job) => job.id}
          columns={{
            Transaction: ({ purpose, value, to, txHash, error }) => (
              <>
                <span class="line words">
                  {purpose.replace("_", "-")}
                  {value !== "0" && ` of ${eth(value)} to ${to}`}
                </span>
                {txHash && <code class="line">{txHash}</code>}
                {error && <small class="line words">{error}</small>}
              </>
            ),
            State: ({ state }) => (
              <Badge tone={state === "mined" ? "good" : "plain"}>{state}</Badge>
            ),
            Ordered: ({ createdAt }) => <When at={createdAt} />,
          }}
        />
      </Card>
      {isAdmin && <Controls station={station} />}
    </>
  );
}

export function Gas({ me, overview }: PageProps): JSX.Element {
  const [list, isAdmin] = [useList<StationView>("gas-stations", "stations"), me.role === "admin"];
  const lacking =
    overview?.evmChains.filter((chain) => list.data?.every(({ network }) => network !== chain)) ??
    [];
  return (
    <>
      <List list={list} empty="There is no station yet. Making a guarded Safe makes one too.">
        {(stations) =>
          stations.map((station) => (
            <Station key={station.id} station={station} isAdmin={isAdmin} />
          ))
        }
      </List>
      {isAdmin && lacking.length > 0 && (
        <Card title="Make a station">
          <Form
            submit="Make it"
            send={async (values) => void (await call("POST", "gas-stations", values))}
          >
            <Field label="Chain" name="network" options={named(lacking)} />
          </Form>
        </Card>
      )}
    </>
  );
}
