import { address, networks } from "bitcoinjs-lib";
import { expect } from "vitest";
import { bitgoClient, testWithSdk } from "../../testkit/bitgo.ts";
import { inMempool, PASSPHRASE } from "../../testkit/bitgo-wallets.ts";
import { eventually } from "../../testkit/clock.ts";
import { PAYEE } from "../../testkit/guarded.ts";
import { startNode } from "../../testkit/node.ts";
import { cosigningProgram, endow, received } from "../../testkit/wallet-commands.ts";

const ENCODINGS = { btc: networks.bitcoin, tbtc4: networks.testnet, tbtcsig: networks.testnet };

for (const [name, encoding] of Object.entries(ENCODINGS)) {
  testWithSdk(`the SDK is paid and pays in ${name}, in that coin's addresses`, async () => {
    const node = await startNode();
    const world = await cosigningProgram(node.source(), ["--bitgo-coin", `${name}=regtest`]);
    await world.run.printed(/Watching regtest/);
    const sdk = bitgoClient(world.url, { accessToken: (await world.owner.post("keys")).apiKey });
    const wallets = sdk.coin(name).wallets();
    const { wallet, userKeychain } = await wallets.generateWallet({
      label: "Hot",
      passphrase: PASSPHRASE,
    });
    const own = await wallet.createAddress({ chain: 10, allowSkipVerifyAddress: false });
    const script = address.toOutputScript(own.address, encoding);
    await endow(node, [address.fromOutputScript(script, networks.regtest)]);
    await eventually(async () => (await wallet.refresh()).spendableBalance() === 1_000_000);

    const payee = address.fromOutputScript(PAYEE.script, encoding);
    const { txid } = await wallet.send({ address: payee, amount: 70_000, prv: userKeychain.prv });
    await inMempool(node, txid);
    await node.mine();
    expect(await received(node, PAYEE)).toBe(70_000);
    await expect(sdk.coin("tbtc").wallets().get({ id: wallet.id() })).rejects.toThrow(
      /no network for tbtc/,
    );
  });
}
