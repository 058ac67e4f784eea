import { createHmac } from "node:crypto";
import { expect } from "vitest";
import { signUp } from "../../testkit/api.ts";
import { bitgoProgram, testWithSdk } from "../../testkit/bitgo.ts";
import { failure, fundedWallet, OTHER_TBTC, PAYEE_TBTC } from "../../testkit/bitgo-team.ts";
import { inMempool } from "../../testkit/bitgo-wallets.ts";
import { Hook } from "../../testkit/services.ts";
import { started } from "../../testkit/stage.ts";

/** For the operations that the SDK has no method of their own for. */
const callerOf = (sdk) => (method, path, body) => sdk[method](sdk.url(path, 2)).send(body).result();

testWithSdk("the SDK sets a policy, and its approvals decide what is sent", async () => {
  const world = await bitgoProgram();
  const { sdk, node, owner } = world;
  const { wallet, id, prv, pay } = await fundedWallet(world, 8);
  const [ann, ben, sam] = await Promise.all([world.ann, world.ben, world.sam].map(world.sdkOf));
  const call = callerOf(sdk);
  const approvalOf = (client, { id }) => client.coin("tbtc").pendingApprovals().get({ id });
  const approve = async (client, approval, params) =>
    (await approvalOf(client, approval)).approve(params);
  const rules = async () => (await wallet.refresh()).toJSON().admin.policy.rules;

  const hook = await started(new Hook());
  const webhook = await wallet.addWebhook({ type: "pendingapproval", url: hook.target });

  // A limit binds at once, and asks for two approvals.
  const limit = (amountString) => ({
    id: "daily",
    type: "velocityLimit",
    condition: { amountString, timeWindow: 86_400, groupTags: [":tag"], excludeTags: [] },
    action: { type: "getApproval", approvalsRequired: 2 },
  });
  expect((await wallet.createPolicyRule(limit("50000"))).admin.policy.rules).toMatchObject([
    {
      id: "daily",
      condition: { amountString: "50000", timeWindow: 86_400 },
      action: limit().action,
    },
  ]);
  expect((await owner.get("rules")).rules).toMatchObject([
    { name: "daily", type: "velocity", limit: "50000" },
  ]);
  const { fee } = await inMempool(node, (await pay(sam, 30_000)).txid);
  expect((await call("get", `/tbtc/wallet/${id}/spending`)).velocityLimitSpending).toMatchObject([
    {
      coin: "tbtc",
      timeWindow: 86_400,
      limitAmountString: "50000",
      amountSpentString: String(30_000 + fee),
    },
  ]);

  const { pendingApproval: over } = await pay(sam, 40_000);
  expect(over).toMatchObject({
    state: "pending",
    wallet: id,
    creator: (await sam.me()).id,
    approvalsRequired: 2,
    info: {
      type: "transactionRequest",
      transactionRequest: { recipients: [{ address: PAYEE_TBTC, amount: "40000" }] },
    },
  });
  expect((await wallet.refresh()).pendingApprovals().map((one) => one.id())).toEqual([over.id]);
  expect((await failure(approve(sam, over))).result.name).toBe("CannotApprove");
  // Another transaction cannot be approved in its place.
  const other = await wallet.prebuildAndSignTransaction({
    recipients: [{ address: OTHER_TBTC, amount: 40_000 }],
    feeRate: 2000,
    prv,
  });
  expect((await failure(approve(ann, over, { tx: other.txHex }))).result.name).toBe(
    "WrongTransaction",
  );
  // One approves with no key, from the list. The other has the SDK build and sign it again.
  const [listed] = (await ann.coin("tbtc").pendingApprovals().list({ walletId: id }))
    .pendingApprovals;
  expect((await listed.approve()).state).toBe("pending");
  const done = await approve(ben, over, { xprv: prv, prv });
  expect(done.state).toBe("approved");
  const sent = await inMempool(node, done.info.transactionRequest.validTransactionHash);
  expect(sent.outputs).toContainEqual({ address: PAYEE_TBTC, amount: 40_000 });

  const { pendingApproval: unwanted } = await pay(sam, 41_000);
  expect((await (await approvalOf(ann, unwanted)).reject()).state).toBe("rejected");
  expect((await failure(approve(ben, unwanted))).result.name).toBe("ApprovalClosed");

  // A looser limit waits, as does deleting the rule.
  const looser = await wallet.setPolicyRule(limit("900000"));
  expect(looser).toMatchObject({
    state: "pending",
    info: {
      type: "policyRuleRequest",
      policyRuleRequest: {
        action: "update",
        update: { id: "daily", condition: { amountString: "900000" } },
      },
    },
  });
  expect((await rules())[0].condition.amountString).toBe("50000");
  for (const approver of [ann, ben]) await approve(approver, looser);
  expect((await rules())[0].condition.amountString).toBe("900000");
  const removal = await wallet.removePolicyRule({ id: "daily" });
  expect(removal.info.policyRuleRequest).toEqual({ action: "delete", update: { id: "daily" } });
  for (const approver of [ann, ben]) await approve(approver, removal);
  expect(await rules()).toEqual([]);

  await world.until(() => hook.bodies.length >= 8);
  const told = ({ id: pendingApprovalId }, pendingApprovalType, ...states) =>
    states.map((state) => ({
      type: "pendingapproval",
      coin: "tbtc",
      walletId: id,
      pendingApprovalId,
      pendingApprovalType,
      state,
      simulation: false,
    }));
  expect(hook.bodies).toHaveLength(8);
  expect(hook.bodies).toEqual(
    expect.arrayContaining([
      ...told(over, "transactionRequest", "pending", "approved"),
      ...told(unwanted, "transactionRequest", "pending", "rejected"),
      ...told(looser, "policyRuleRequest", "pending", "approved"),
      ...told(removal, "policyRuleRequest", "pending", "approved"),
    ]),
  );
  await wallet.simulateWebhook({ webhookId: webhook.id, pendingApprovalId: unwanted.id });
  expect(hook.bodies.at(-1)).toEqual({
    ...told(unwanted, "transactionRequest", "rejected")[0],
    simulation: true,
  });

  // An address joins a whitelist only by approval, and a send label does not put it there.
  const list = (condition) => ({
    id: "payees",
    type: "advancedWhitelist",
    condition,
    action: { type: "deny" },
  });
  const listing = await wallet.createPolicyRule(
    list({ add: { type: "address", item: PAYEE_TBTC } }),
  );
  expect(listing.info.policyRuleRequest.update).toMatchObject({
    id: "payees",
    condition: { add: PAYEE_TBTC },
  });
  expect((await failure(pay(sam, 5000))).message).toMatch(/is not in the book/);
  await approve(ann, listing);
  expect((await pay(sam, 5000)).status).toBe("signed");

  const [enterprise] = await sdk.coin("tbtc").enterprises().list();
  const label = {
    coin: "tbtc",
    address: OTHER_TBTC,
    enterpriseId: enterprise.id,
    label: "Supplier",
  };
  const made = await call("post", "/sendlabels", label);
  const renamed = { ...label, id: made.id, label: "Old supplier" };
  expect(await call("put", `/sendlabels/${made.id}`, { label: renamed.label })).toEqual(renamed);
  expect(await call("get", `/sendlabels?coin=tbtc&address=${OTHER_TBTC}`)).toEqual([renamed]);
  expect(await call("get", `/sendlabels/${made.id}`)).toEqual(renamed);
  expect((await failure(pay(sam, 5000, OTHER_TBTC))).message).toMatch(/is not in the book/);
  expect((await owner.get("spends")).spends[0].summary[0]).toContain("“Old supplier”");
  await call("del", `/sendlabels/${made.id}`);
  expect(await call("get", "/sendlabels")).toEqual([]);
  const emptied = await wallet.setPolicyRule(
    list({ remove: { type: "address", item: PAYEE_TBTC } }),
  );
  expect(emptied.admin.policy.rules).toMatchObject([
    { id: "payees", condition: { addresses: [] } },
  ]);

  // A consolidation has no recipients to build it again from.
  await wallet.createPolicyRule({
    id: "all",
    type: "allTx",
    condition: {},
    action: { type: "getApproval" },
  });
  const merging = await wallet.consolidateUnspents({ limit: 2, feeRate: 2000, prv });
  expect((await approve(ann, merging.pendingApproval, { xprv: prv, prv })).state).toBe("approved");

  // The enterprise.
  expect((await sdk.coin("tbtc").enterprises().get({ id: enterprise.id })).name).toBe(owner.email);
  const path = `/enterprise/${enterprise.id}`;
  expect((await call("put", path, { usersViewAllWallets: true })).id).toBe(enterprise.id);
  expect((await failure(call("put", path, { approvalsRequired: 2 }))).status).toBe(400);
  expect(await call("get", `${path}/walletLimits`)).toEqual([
    { coin: "tbtc", count: 1, limit: 200 },
  ]);
  expect((await enterprise.coinWallets()).map((one) => one.id())).toEqual([id]);
  const { email } = await signUp(world, "dee");
  const others = async () =>
    (await enterprise.users()).nonAdminUsers.map(({ username }) => username);
  await enterprise.addUser({ username: email });
  expect(await others()).toEqual([world.sam.email, email]);
  await enterprise.removeUser({ username: email });
  expect(await others()).toEqual([world.sam.email]);
  expect((await failure(enterprise.removeUser({ username: world.ann.email }))).message).toMatch(
    /is an approver/,
  );
  const { time } = await call("post", `${path}/freeze`, { duration: 1 });
  expect(Date.parse(time)).toBe((await owner.get("cosigner")).frozenAt);
  expect((await failure(pay(sam, 5000))).message).toMatch(/frozen/);

  const types = "type=approveTransaction&type=rejectTransaction&type=freezeEnterprise";
  const first = await call("get", `/auditlog?${types}&limit=3`);
  const rest = await call("get", `/auditlog?${types}&prevId=${first.nextBatchPrevId}`);
  const [annsId, bensId] = [(await ann.me()).id, (await ben.me()).id];
  expect(
    [...first.logs, ...rest.logs].map(({ type, user, walletId }) => [type, user, walletId]),
  ).toEqual([
    ["freezeEnterprise", (await sdk.me()).id, undefined],
    ["approveTransaction", annsId, id],
    ["rejectTransaction", annsId, id],
    ["approveTransaction", bensId, id],
    ["approveTransaction", annsId, id],
  ]);

  const unserved = [
    sdk.getSharingKey({ email }),
    sdk.coin("tbtc").wallets().listShares(),
    wallet.toStakingWallet().getStakingRequest("1"),
  ];
  for (const call of unserved.map(failure)) expect((await call).status).toBe(501);
});

testWithSdk(
  "the SDK's webhooks get BitGo's bodies, signed with the enterprise's secret",
  async () => {
    const world = await bitgoProgram();
    const { sdk, node, owner } = world;
    const { wallet, id, pay } = await fundedWallet(world, 1);
    const [call, blocks] = [callerOf(sdk), sdk.coin("tbtc").webhooks()];
    const [transfers, chain] = [await started(new Hook()), await started(new Hook())];

    // The secret is for the webhook that came before it, and the one that comes after.
    const webhook = await wallet.addWebhook({
      type: "transfer",
      url: transfers.target,
      label: "Ledger",
    });
    const { secret } = await call("post", "/webhook/secret", {
      enterpriseId: wallet.toJSON().enterprise,
    });
    const blockHook = await blocks.add({ type: "block", url: chain.target });
    expect((await failure(call("post", "/webhook/secret", {}))).status).toBe(429);
    expect((await wallet.listWebhooks()).webhooks).toEqual([webhook]);
    expect((await blocks.list()).webhooks).toEqual([blockHook]);

    const { txid, transfer } = await pay(sdk, 30_000);
    const { fee } = await inMempool(node, txid);
    await world.until(() => transfers.bodies.length === 1);
    await node.mine();
    const hash = await node.rpc("getbestblockhash");
    await world.until(() => transfers.bodies.length === 2 && chain.bodies.length === 1);
    const about = { type: "transfer", coin: "tbtc", wallet: id, hash: txid, transfer: transfer.id };
    const sent = { ...about, transferType: "send", value: -30_000 - fee, simulation: false };
    expect(transfers.bodies).toMatchObject(
      ["unconfirmed", "confirmed"].map((state) => ({ ...sent, state })),
    );
    expect((await wallet.getTransfer({ id: transfers.bodies[1].transfer })).value).toBe(sent.value);
    expect(chain.bodies).toEqual([{ type: "block", coin: "tbtc", hash, simulation: false }]);

    const tried = await wallet.simulateWebhook({ webhookId: webhook.id, transferId: transfer.id });
    expect(tried.webhookNotifications).toMatchObject([
      { webhook: webhook.id, hash: txid, state: "processed", simulation: true },
    ]);
    expect(transfers.bodies[2]).toEqual({ ...transfers.bodies[1], simulation: true });
    await blocks.simulate({ webhookId: blockHook.id, blockId: hash });
    expect(chain.bodies[1]).toEqual({ ...chain.bodies[0], simulation: true });
    const { webhookNotifications } = await blocks.listNotifications();
    expect(webhookNotifications.map(({ simulation }) => simulation)).toEqual([true, false]);

    for (const { headers, body } of [...transfers.received, ...chain.received])
      expect(headers["x-signature-sha256"]).toBe(
        createHmac("sha256", secret).update(body).digest("hex"),
      );
    const [{ headers, body }] = transfers.received;
    const verify = (notificationPayload) =>
      call("post", `/webhook/${webhook.id}/verify`, {
        signature: headers["x-signature-sha256"],
        notificationPayload,
      });
    expect(await verify(String(body))).toEqual({ webhookId: webhook.id, isValid: true });
    expect((await verify(`${body} `)).isValid).toBe(false);

    const formats = async () =>
      (await owner.get("webhooks")).webhooks.flatMap(({ format }) => format ?? []);
    expect(await formats()).toEqual(["bitgo", "bitgo"]);
    expect(await wallet.removeWebhook({ type: "pendingapproval", url: transfers.target })).toEqual({
      removed: 0,
    });
    expect(await wallet.removeWebhook({ type: "transfer", url: transfers.target })).toEqual({
      removed: 1,
    });
    expect(await blocks.remove({ type: "block", url: chain.target })).toEqual({ removed: 1 });
    expect(await formats()).toEqual([]);
  },
);
