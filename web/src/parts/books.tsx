import type { JSX } from "preact";
import { call } from "../api.ts";
import type { BookView } from "../types.ts";
import { Badge, Card, When } from "./basics.tsx";
import { Action, Field, Form, named, type Values } from "./forms.tsx";
import { change } from "./guard.tsx";
import { Table } from "./table.tsx";

interface Props {
  books: BookView[];
  networks: string[];
  isAdmin: boolean;
}

const KINDS = { allow: "Allow-list", block: "Block-list", label: "Labels" };

function Book({ book, isAdmin }: { book: BookView; isAdmin: boolean }): JSX.Element {
  const path = `address-books/${book.id}`;
  const removal = ({ id }: BookView["entries"][number]): JSX.Element | false =>
    id !== null && <Action act={() => change("DELETE", `${path}/entries/${id}`)}>Remove</Action>;
  return (
    <Card title={`${KINDS[book.kind]}: ${book.name}`}>
      <Table
        list={{ data: book.entries }}
        empty="It is empty."
        keyOf={({ id, approvalId }) => `${id} ${approvalId}`}
        columns={{
          Address: ({ address, network, label }) => (
            <>
              <code class="line">{address}</code>
              <bdi>{label}</bdi> on {network}
            </>
          ),
          From: ({ id, usableAt }) => (
            <>
              <When at={usableAt} /> {id === null && <Badge tone="warn">Waiting</Badge>}
            </>
          ),
        }}
        actions={isAdmin ? removal : undefined}
      />
      {isAdmin && (
        <Action ask="Delete this book?" act={async () => void (await call("DELETE", path))}>
          Delete the book
        </Action>
      )}
    </Card>
  );
}

export function Books({ books, networks, isAdmin }: Props): JSX.Element {
  const make = (values: Values): Promise<string> =>
    call("POST", "address-books", values).then(() =>
      values.kind === "label" ? "Its labels show on spends." : "It binds once a rule names it.",
    );
  const add = ({ book, ...entry }: Values): Promise<string> =>
    change("POST", `address-books/${book}/entries`, entry);
  return (
    <>
      {books.map((book) => (
        <Book key={book.id} book={book} isAdmin={isAdmin} />
      ))}
      {isAdmin && (
        <div class="pair">
          <Card title="Make an address book">
            <Form submit="Make the book" send={make}>
              <Field label="Name" name="name" required />
              <Field label="Kind" name="kind" options={KINDS} />
            </Form>
          </Card>
          {books.length > 0 && (
            <Card title="Add an address">
              <Form submit="Add the address" send={add}>
                <Field
                  label="To the book"
                  name="book"
                  options={Object.fromEntries(books.map(({ id, name }) => [id, name]))}
                />
                <Field label="Address" name="address" required />
                <Field label="Label" name="label" />
                <Field
                  label="Network"
                  name="network"
                  options={named(networks)}
                  none="Whichever fits"
                />
              </Form>
            </Card>
          )}
        </div>
      )}
    </>
  );
}
