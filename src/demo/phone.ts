import type { PracticeVault } from "./chain.ts";

export interface PhoneReply {
  status: number;
  text: string;
}

export function expectOk({ status, text }: PhoneReply): string {
  if (status === 200) return text;
  throw new Error(`The tower answered ${status}: ${text}`);
}

/** Calls a tower as the Rewind app does. */
export class PracticePhone {
  readonly pushToken: string;
  /** The tower's URL, up to and including any network prefix. */
  base: string;

  constructor(base: string, name: string) {
    this.base = base;
    this.pushToken = `ExponentPushToken[${name}]`;
  }

  /** `changes` and `vaultChanges` override fields of the request and of each vault in it. */
  register(vaults: PracticeVault[], changes = {}, vaultChanges = {}): Promise<PhoneReply> {
    return this.call("register", {
      walletUUID: "practice-wallet",
      walletName: "Savings",
      watchtowerId: this.base,
      locale: "en-US",
      vaults: vaults.map((vault, index) => ({
        vaultId: vault.vaultId,
        vaultNumber: index + 1,
        triggerTxIds: vault.triggers.map(({ txid }) => txid),
        commitment: vault.commitment.raw.toString("hex"),
        ...vaultChanges,
      })),
      ...changes,
    });
  }

  acknowledge({ vaultId }: Pick<PracticeVault, "vaultId">): Promise<PhoneReply> {
    return this.call("ack", { vaultId });
  }

  async notifications(): Promise<Record<string, unknown>[]> {
    const text = expectOk(await this.call("notifications", {}));
    return (JSON.parse(text) as { notifications: Record<string, unknown>[] }).notifications;
  }

  async call(route: string, body: object): Promise<PhoneReply> {
    const reply = await fetch(`${this.base}/watchtower/${route}`, {
      method: "POST",
      headers: { "content-type": "application/json" },
      body: JSON.stringify({ pushToken: this.pushToken, ...body }),
      signal: AbortSignal.timeout(20_000),
    });
    return { status: reply.status, text: await reply.text() };
  }
}
