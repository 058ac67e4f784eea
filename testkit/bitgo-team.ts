import { asTbtc, fund, PASSPHRASE } from "./bitgo-wallets.ts";
import { OTHER, PAYEE } from "./signer.js";

export const [PAYEE_TBTC, OTHER_TBTC] = [PAYEE, OTHER].map(({ address }) => asTbtc(address));

/** What a promise is rejected with. */
export const failure = (promise) =>
  promise.then(
    () => "it succeeded",
    (error) => error,
  );

/** A wallet that the owner's SDK generates, with this many coins of a million sats. */
export async function fundedWallet({ sdk, node }, coins) {
  const wallets = sdk.coin("tbtc").wallets();
  const { wallet, userKeychain } = await wallets.generateWallet({
    label: "Treasury",
    passphrase: PASSPHRASE,
  });
  await fund(node, wallet, Array(coins).fill(wallet.receiveAddress()));
  const [id, { prv }] = [wallet.id(), userKeychain];
  async function pay(client, amount, address = PAYEE_TBTC) {
    const theirs = await client.coin("tbtc").wallets().get({ id });
    return theirs.sendMany({ recipients: [{ address, amount }], feeRate: 2000, prv });
  }
  return { wallet, id, prv, pay };
}
