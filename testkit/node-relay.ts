import { json } from "node:stream/consumers";
import { StandIn } from "../src/demo/stand-in.ts";
import { started } from "./stage.ts";

/** Passes RPC on to a real node. `bend` may change any answer, to play what regtest cannot. */
class Relay extends StandIn {
  calls = [];
  bend = () => undefined;

  constructor(node) {
    super();
    this.node = node;
  }

  async answer(request) {
    const one = async ({ id, method, params }) => {
      this.calls.push(method);
      const answer = await this.node.attempt(method, ...params);
      return { id, ...answer, ...this.bend(method, params, answer.result) };
    };
    const body = await json(request);
    if (Array.isArray(body)) return { status: 200, body: await Promise.all(body.map(one)) };
    const answer = await one(body);
    return { status: answer.error ? 500 : 200, body: answer };
  }
}

export async function relayed(node) {
  const relay = await started(new Relay(node));
  return { relay, spec: `regtest=node:${relay.url}` };
}
