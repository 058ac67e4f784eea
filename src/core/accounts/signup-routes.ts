import { z } from "zod";
import type { Millis } from "../../lib/clock.ts";
import { allow } from "../http/access.ts";
import { bodyOf, expecting, labelField, text, time, truth } from "../http/fields.ts";
import { pageFields, pageQuery, readPage } from "../http/paging.ts";
import { Refusal } from "../http/refusal.ts";
import { clientOf, type Server } from "../http/server.ts";
import { isSameSecret } from "../store/secret.ts";
import type { Tx } from "../store/store.ts";
import {
  type AccountParts,
  createAccount,
  emailAddress,
  type NewAccount,
  setupToken,
} from "./accounts.ts";
import type { Account, Actor } from "./caller.ts";
import { keyView } from "./keys.ts";
import { hashesOf, strongPassword } from "./passwords.ts";
import { countAttempt } from "./throttle.ts";
import { planOf } from "./tiers.ts";
import { openSession } from "./tokens.ts";

/** Validates a signup's wallet, and returns a function to add it. Undefined if its chain is off. */
export type FirstWallet = (
  address: string,
  label: string | null | undefined,
) => Promise<((tx: Tx, who: Actor & { workspaceId: number }) => Promise<unknown>) | undefined>;

export interface SignupParts extends AccountParts {
  firstWallet: FirstWallet;
  openSignup?: boolean | undefined;
  publicUrl(): string;
}

export const subscriptionView = z.object({ tier: z.string(), status: z.string() });

export function subscriptionOf(account: Account, now: Millis): z.infer<typeof subscriptionView> {
  return { tier: planOf(account, now).tier, status: "active" };
}

const tags = ["Accounts"];
const READ = { role: "owner", scope: "members:read" } as const;
const credentials = {
  email: emailAddress,
  password: strongPassword,
  key: truth.default(true).describe("Whether to make an API key too, with every scope"),
};

const signupView = z.object({
  accountId: z.string(),
  token: z.string(),
  apiKey: z
    .string()
    .optional()
    .describe("This, `key` and `quickstart` come unless `key` was false"),
  key: keyView.optional(),
  subscription: subscriptionView,
  firstWalletAdded: z.boolean(),
  quickstart: z.object({ curl: z.string() }).optional(),
});

/** Open signup, and the owner's set-up link. */
export function addSignupRoutes(api: Server, parts: SignupParts): void {
  const { store, secret, clock } = parts;

  async function signUp(
    { email, password, key }: { email: string; password: string; key: boolean },
    owner: NewAccount["owner"],
    addWallet?: Awaited<ReturnType<FirstWallet>>,
  ): Promise<z.infer<typeof signupView>> {
    const hashes = await hashesOf(email, password);
    const newAccount = { email, ...hashes, owner, metered: !owner, withKey: key, actor: email };
    return store.write(async (tx) => {
      const { account, firstKey } = await createAccount(tx, parts, newAccount);
      await addWallet?.(tx, { actor: email, workspaceId: account.workspace_id });
      const vault = '{"network":"bitcoin","name":"Savings","outpoints":["<txid>:0"]}';
      const curl = `curl -X POST ${parts.publicUrl()}/api/vaults -H 'X-API-Key: ${firstKey?.apiKey}' -H 'Content-Type: application/json' -d '${vault}'`;
      return {
        accountId: account.public_id,
        token: await openSession(tx, secret, account, clock.now()),
        ...firstKey,
        subscription: subscriptionOf(account, clock.now()),
        firstWalletAdded: addWallet !== undefined,
        ...(firstKey && { quickstart: { curl } }),
      };
    });
  }

  api.post(
    "/api/auth/signup",
    {
      ...allow("public", {
        tags,
        summary: "Make an account, on a tower with --open-signup",
        body: z.object(
          {
            ...credentials,
            first_wallet: z
              .string(expecting("a string"))
              .nullish()
              .describe("An EVM address is not added on a tower without an EVM chain"),
            wallet_label: labelField,
          },
          expecting("a JSON object"),
        ),
        response: { 201: signupView },
      }),
      async onRequest() {
        if (parts.openSignup) return;
        const message = "This tower is not open for signup. Ask its owner for an account.";
        throw new Refusal(403, message, { code: "SIGNUP_CLOSED" });
      },
    },
    async (request, reply) => {
      await store.write((tx) =>
        countAttempt(tx, secret, { address: clientOf(request) }, clock.now()),
      );
      const { first_wallet, wallet_label } = request.body;
      const add = first_wallet ? await parts.firstWallet(first_wallet, wallet_label) : undefined;
      return reply.code(201).send(await signUp(request.body, false, add));
    },
  );

  api.post(
    "/api/auth/setup",
    allow("public", {
      tags,
      summary: "Make the tower's owner, with the token of the link that the tower printed",
      body: bodyOf({ token: text(200), ...credentials }),
      response: { 201: signupView },
    }),
    async ({ body }, reply) => {
      if (!isSameSecret(body.token, setupToken(secret))) {
        throw new Refusal(403, "This is not the tower's set-up link. Copy it whole from the log.");
      }
      return reply.code(201).send(await signUp(body, true));
    },
  );

  api.get(
    "/api/auth/options",
    allow("public", {
      tags,
      summary: "Whether anyone may sign up",
      response: { 200: z.object({ openSignup: z.boolean() }) },
    }),
    async () => ({ openSignup: parts.openSignup ?? false }),
  );
}

const waitlistEntryView = z.object({ email: z.string(), createdAt: time });

export function addWaitlistRoutes(api: Server, { store, secret, clock }: AccountParts): void {
  api.post(
    "/api/waitlist",
    allow("public", {
      tags,
      summary: "Leave an email address for the tower's owner",
      body: z.object({ email: emailAddress }, expecting("a JSON object")),
      response: { 200: z.object({ ok: z.literal(true) }) },
    }),
    (request) =>
      store.write(async (tx) => {
        const now = clock.now();
        await countAttempt(tx, secret, { address: `waitlist ${clientOf(request)}` }, now);
        await tx.db
          .insertInto("waitlist")
          .values({ email: request.body.email, created_at: now })
          .onConflict((conflict) => conflict.column("email").doNothing())
          .execute();
        return { ok: true } as const;
      }),
  );

  api.get(
    "/api/waitlist",
    allow(READ, {
      tags,
      summary: "List the addresses that were left, the newest first",
      querystring: pageQuery(100, 1000),
      response: { 200: z.object({ waitlist: z.array(waitlistEntryView), ...pageFields }) },
    }),
    async ({ query }) => {
      const all = store.db
        .selectFrom("waitlist")
        .select(["id", "email", "created_at as createdAt"]);
      const [waitlist, page] = await readPage(all, query);
      return { waitlist, ...page };
    },
  );
}
