// Turns BitGo's orders into PSBTs for the SDK to check and sign. Only a replacement is stored.
import { z } from "zod";
import { numeral, text, units } from "../../core/http/fields.ts";
import { sum } from "../../lib/amounts.ts";
import { ADDRESS_TYPES, type AddressType } from "../../lib/bitcoin/chain-codes.ts";
import type { ApprovalDetails, PsbtView, SpendView } from "../cosigner/index.ts";
import { chainCodeOf } from "./addresses.ts";
import { coinFields, coinLimitsOf, feeFields, feeRateOf, PER_KB } from "./coin-fields.ts";
import { invalid, notFound, notServed } from "./errors.ts";
import { dateField } from "./fields.ts";
import { numberOf } from "./ids.ts";
import { transferNamed } from "./transfers.ts";
import type { Wallet } from "./wallet-lookup.ts";

const oneTxid = z.tuple([text(64)], "must be an array of one txid").optional();
const typeNames = z.string().or(z.array(z.string())).optional();

export const buildBody = z.looseObject({
  ...coinFields.shape,
  ...feeFields.shape,
  recipients: z
    .array(
      z.object({ address: z.string().optional(), amount: z.literal("max").or(units) }),
      "must be an array",
    )
    .default([]),
  unspents: z.array(z.string(), "must be an array of txid:vout").optional(),
  allowedInputScriptTypes: typeNames,
  changeAddress: z.string().optional(),
  changeAddressType: typeNames,
  addressType: typeNames,
  maxFee: units.optional(),
  cpfpTxIds: oneTxid,
  cpfpFeeRate: numeral(0).optional(),
  rbfTxIds: oneTxid,
  sequenceId: text(250).optional(),
  pendingApprovalId: z.string().optional(),
  reservation: z.object({ expireTime: dateField }).optional(),
});
export type BuildOrder = z.infer<typeof buildBody>;

const SIGNS_NOTHING =
  "Belfry is not BitGo Express, and takes no private key or passphrase. Sign with the SDK, or point your own Express at this tower.";

/** Leaving one of these out would build something else than was asked for. */
const NOT_HONOURED = {
  walletPassphrase: SIGNS_NOTHING,
  xprv: SIGNS_NOTHING,
  prv: SIGNS_NOTHING,
  fee: "Belfry builds to a fee rate. Give feeRate, and maxFee as a limit.",
  messages: "Belfry signs no messages.",
  qr: "Belfry has no such sweep.",
  delayMs: "Only a policy rule delays a payment.",
  validFromBlock: "Belfry signs only what can be sent now.",
  validToBlock: "A Bitcoin transaction cannot expire.",
  txRequestId: "Belfry has no MPC, and so no transaction requests.",
  suppressBroadcast: "Belfry sends whatever it has co-signed.",
};

export function refuseUnhonoured(body: Record<string, unknown>): void {
  const refused = Object.entries(NOT_HONOURED).find(([field]) => body[field]);
  if (refused) throw notServed(refused.join(": "));
}

function typesAmong(names: string | string[]): AddressType[] {
  const known = [names].flat().map((name) => (name === "p2trLegacy" ? "p2tr" : name));
  return known.flatMap((name) => ADDRESS_TYPES.find((type) => type === name) ?? []);
}

/** The SDK lists the types that it would take, the most wanted first. */
function changeTypeOf({ changeAddressType, addressType }: BuildOrder): AddressType | undefined {
  const names = changeAddressType ?? addressType;
  const [type] =
    names === undefined || names === "default" ? ["p2wsh" as const] : typesAmong(names);
  if (type) return type;
  throw invalid(`changeAddressType: Belfry's types are ${ADDRESS_TYPES.join(", ")}`);
}

/** The SDK's keys are the xpubs' own, and not the master keys that an origin names. */
const FOR_SDK = "paths=xpub";

export function draft(wallet: Wallet, order: object): Promise<PsbtView> {
  if (wallet.guarded.layout !== "bitgo") {
    throw invalid(
      "This wallet has the standard layout, which BitGo's SDK cannot sign for. Spend with belfry wallet send, or make a wallet in BitGo's layout.",
    );
  }
  return wallet.own.post<PsbtView>(`guarded-wallets/${wallet.guarded.id}/psbt?${FOR_SDK}`, order);
}

export const psbtOfSpend = ({ own }: Pick<Wallet, "own">, spendId: number): Promise<PsbtView> =>
  own.get<PsbtView>(`spends/${spendId}/psbt`, { paths: "xpub" });

export function recipientsOf(
  { coin }: Wallet,
  { recipients }: BuildOrder,
): Promise<{ address: string; amount: string }[]> {
  return Promise.all(
    recipients.map(async ({ address, amount }, n) => {
      if (address === undefined)
        throw notServed(`recipients[${n}]: Belfry builds outputs only to addresses.`);
      return {
        address: await coin.fromClient(address, `recipients[${n}].address`),
        amount: amount === "max" ? "all" : amount,
      };
    }),
  );
}

async function payment(wallet: Wallet, order: BuildOrder): Promise<PsbtView> {
  const { unspents, allowedInputScriptTypes: types, changeAddress, maxFee } = order;
  const payment = {
    recipients: await recipientsOf(wallet, order),
    feeRate: await feeRateOf(wallet, order),
    maxFee,
    changeType: changeTypeOf(order),
    changeAddress: changeAddress && (await wallet.coin.fromClient(changeAddress, "changeAddress")),
    coins: { ...coinLimitsOf(order), types: types && typesAmong(types), outpoints: unspents },
  };
  return draft(wallet, { payment });
}

/** A replacement has to be a spend from the start, since its coins belong to the one that it replaces. */
async function replacement(wallet: Wallet, order: BuildOrder, txid: string): Promise<PsbtView> {
  const { own, guarded } = wallet;
  const { spend, feeSats, vsize } = await transferNamed(wallet, txid);
  if (!spend || !feeSats || !vsize)
    throw invalid("rbfTxIds: this wallet did not send it. Use cpfpTxIds instead");
  const query = { guardedWalletId: guarded.id, state: "unsigned" };
  for (const earlier of await own.list<SpendView>("spends", "spends", query)) {
    if (earlier.kind === "speed_up" && earlier.replacesId === spend.id)
      await own.post(`spends/${earlier.id}/cancel`, { onlyUnsigned: true });
  }
  const feeRate = await feeRateOf(wallet, order, Number(feeSats) / vsize);
  const { maxFee } = order;
  const { id } = await own.post<SpendView>(`spends/${spend.id}/speed-up`, { feeRate, maxFee });
  return psbtOfSpend(wallet, id);
}

/** An approval is of one transaction, so that is what an approver gets who asks to build it anew. */
async function awaitingApproval(wallet: Wallet, id: string): Promise<PsbtView> {
  const path = `approvals/${numberOf("pending approval", id)}`;
  const { spend, guardedWalletId } = await wallet.own.get<ApprovalDetails>(path);
  if (!spend || guardedWalletId !== wallet.guarded.id) throw notFound("pending approval");
  return psbtOfSpend(wallet, spend.id);
}

export async function build(wallet: Wallet, order: BuildOrder): Promise<PsbtView> {
  const { pendingApprovalId, rbfTxIds, cpfpTxIds, cpfpFeeRate, maxFee } = order;
  if (pendingApprovalId) return awaitingApproval(wallet, pendingApprovalId);
  if (!rbfTxIds && !cpfpTxIds) return payment(wallet, order);
  if (order.recipients.length > 0 || (rbfTxIds && cpfpTxIds))
    throw invalid("Give only one of recipients, cpfpTxIds and rbfTxIds.");
  if (rbfTxIds) return replacement(wallet, order, rbfTxIds[0]);
  const feeRate = await feeRateOf(wallet, { ...order, feeRate: cpfpFeeRate ?? order.feeRate });
  return draft(wallet, { cpfp: { txid: cpfpTxIds?.[0], feeRate, maxFee } });
}

export const totalOfParts = (parts: PsbtView["inputs"]): bigint =>
  sum(parts.map(({ valueSats }) => BigInt(valueSats ?? 0)));

/** The PSBT has whole parent transactions, so it serves whichever `txFormat` was asked for. */
export async function viewPrebuild({ coin }: Wallet, built: PsbtView): Promise<object> {
  const { psbt, inputs, outputs } = built;
  const { amount, vsize } = built.fee as NonNullable<PsbtView["fee"]>;
  const walletAddressDetails: Record<string, object> = {};
  for (const { address, path } of outputs) {
    if (address && path)
      walletAddressDetails[await coin.toClient(address)] = {
        chain: chainCodeOf(path),
        index: path.index,
      };
  }
  const legacy = inputs.filter(({ path }) => path?.type === "p2sh").length;
  return {
    coin: coin.name,
    txHex: Buffer.from(psbt, "base64").toString("hex"),
    txInfo: {
      ...{ nP2SHInputs: legacy, nSegwitInputs: inputs.length - legacy, nOutputs: outputs.length },
      changeAddresses: Object.keys(walletAddressDetails),
      walletAddressDetails,
    },
    feeInfo: {
      ...{ size: vsize, fee: Number(amount), feeString: amount, payGoFee: 0, payGoFeeString: "0" },
      feeRate: Math.round((Number(amount) / vsize) * PER_KB),
    },
  };
}
