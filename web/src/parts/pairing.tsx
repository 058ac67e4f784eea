import type { JSX } from "preact";
import { call } from "../api.ts";
import { timeOfDay } from "../format.ts";
import { Card, Copyable } from "./basics.tsx";
import { Field, Form, named, type Values } from "./forms.tsx";
import { Qr } from "./qr.tsx";

async function invite({ device: name, role }: Values): Promise<JSX.Element> {
  type Pairing = { code: string; qrData: string; expiresAt: number };
  const { code, qrData, expiresAt } = await call<Pairing>("POST", "devices/pairings", {
    name,
    role,
  });
  return (
    <div class="notice good">
      Give the device this code by {timeOfDay(expiresAt)}. It works once.
      <Qr text={qrData} label="The pairing code" />
      <Copyable text={code} />
    </div>
  );
}

export function Pairing(): JSX.Element {
  return (
    <Card title="Pair a device">
      <Form submit="Get a code" send={invite}>
        <Field
          label="Device's name"
          name="device"
          hint="It acts as you, and is listed and revoked among the keys."
        />
        <Field label="At most as" name="role" options={named(["spender", "viewer", "admin"])} />
      </Form>
    </Card>
  );
}
