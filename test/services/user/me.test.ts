import http2 from "node:http2";
import { createClient } from "@connectrpc/connect";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { reasonOf, UserService } from "../../../src/client/index.js";
import { createAuth } from "../../../src/kit/core/auth.js";
import { encodeAuth } from "../../../src/kit/core/auth-header.js";
import { transports } from "../../support/clients.js";
import { type Ask, ask, ask2 } from "../../support/http.js";
import { forgedHeaders, type Issuer, startIssuer } from "../../support/issuer.js";
import { type Stack, startApp, startStack, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const ME = "/api/v1/users/me";
let issuer: Issuer;
let stack: Stack;
beforeAll(async () => {
  issuer = await startIssuer();
  stack = await startStack(issuer.env);
});
afterAll(() => Promise.all([stack.stop(), issuer.stop()]));

const claimsOf = (sub: string, claims = {}) => ({
  sub,
  scope: "users:self",
  preferred_username: sub,
  email: `${sub}@example.com`,
  ...claims,
});
const tokenOf = (sub: string, claims = {}) => issuer.bearer(claimsOf(sub, claims));
const me = (method: string, headers: Ask["headers"], body?: object, url = stack.gateway.url) =>
  ask(url, ME, { method, headers, body });
const createUser = async (username: string, email = `${username}@example.com`) =>
  (await ask(stack.user.url, "/api/v1/users", { body: { username, email } })).json;

async function startExtra(name: "user" | "gateway", env: object) {
  const app = await startApp(name, { ...stack.gatewayEnv, ...env });
  onTestFinished(app.stop);
  await untilHealthy(app);
  return app;
}

test("the body overrides the token's names, and its email counts only if the token has none", async () => {
  const body = { username: "Countess", email: "other@example.com", full_name: "Ada King" };
  const ada = await me("POST", await tokenOf("ada", { name: "Ada Lovelace" }), body);
  expect([ada.status, ada.json]).toMatchObject([201, { ...body, email: "ada@example.com" }]);
  expect(ada.headers.etag).toBe(`"${ada.json.etag}"`);

  const bare = await tokenOf("bare", { email: undefined, preferred_username: ["odd"] });
  const refused = await me("POST", bare);
  expect(refused.json.details.map(({ field }) => field)).toEqual(["username", "email"]);
  const given = { username: "bare", email: "given@example.com" };
  expect((await me("POST", bare, given)).json).toMatchObject(given);
  // Someone who has signed up needs no fields.
  const again = await me("POST", bare);
  expect([again.status, again.json]).toMatchObject([200, given]);
});

test("concurrent sign-ups on two replicas create one user and one event, even without the index", async () => {
  const other = await startExtra("user", {});
  const gateway = await startExtra("gateway", { USER_SERVICE_URL: other.url });
  await stack.database.query("DROP INDEX users_person_unique");
  const token = await tokenOf("eager", { email: undefined });
  const replies = await Promise.all(
    Array.from({ length: 20 }, (_, n) => {
      const body = { username: `eager${n % 5}`, email: `eager${n % 5}@example.com` };
      return me("POST", token, body, [gateway, stack.gateway][n % 2].url);
    }),
  );
  expect(replies.map(({ status }) => status).sort()).toEqual([...Array(19).fill(200), 201]);
  const ids = [...new Set(replies.map(({ json }) => json.id))];
  const rows = await stack.database.query(`
    SELECT 'usr_' || id AS id FROM users
    JOIN (SELECT user_id FROM user_outbox UNION ALL SELECT user_id FROM user_events) events ON user_id = id
    WHERE username LIKE 'eager%'`);
  expect([ids.length, rows]).toEqual([1, [{ id: ids[0] }]]);
});

test("two issuers with one subject are two people, with their own idempotency keys", async () => {
  const second = await startIssuer();
  onTestFinished(second.stop);
  const gateway = await startExtra("gateway", second.env);
  const scope = "users:self users:write";
  const sides = [
    [stack.gateway.url, await tokenOf("sam", { scope })],
    [gateway.url, await second.bearer(claimsOf("sam", { scope, email: "sam2@example.com" }))],
  ] as const;

  const first = await me("POST", sides[0][1]);
  expect((await me("GET", sides[1][1], undefined, gateway.url)).status).toBe(404);
  const other = await me("POST", sides[1][1], { username: "sam2" }, gateway.url);
  expect([first.status, other.status]).toEqual([201, 201]);

  async function createUnderOneKey(side: number) {
    const [url, token] = sides[side];
    const body = { username: `made${side}`, email: `made${side}@example.com` };
    const headers = { ...token, "idempotency-key": "same" };
    return (await ask(url, "/api/v1/users", { headers, body })).json;
  }
  const made = [await createUnderOneKey(0), await createUnderOneKey(1)];
  expect(made).toMatchObject([{ username: "made0" }, { username: "made1" }]);
  expect([await createUnderOneKey(0), await createUnderOneKey(1)]).toEqual(made);
});

describe("an email that belongs to a user", () => {
  test("gives 409 by default, even if it is verified", async () => {
    await createUser("taken");
    const token = await tokenOf("taker", { email: "Taken@example.com", email_verified: true });
    const { status, json } = await me("POST", token);
    expect([status, json.details]).toEqual([409, [{ field: "email", message: "is taken" }]]);
    expect((await me("GET", token)).status).toBe(404);
  });

  test("links with USERS_LINK_VERIFIED_EMAIL only if it is verified, the same, and unlinked", async () => {
    const user = await startExtra("user", { USERS_LINK_VERIFIED_EMAIL: "true" });
    const { url } = await startExtra("gateway", { USER_SERVICE_URL: user.url });
    const email = "kim@strasse.example";
    const imported = await createUser("imported", email);
    const signUp = async (sub: string, claims: object) =>
      me("POST", await tokenOf(sub, { email, email_verified: true, ...claims }), { email }, url);

    for (const claims of [
      { email_verified: false },
      { email_verified: "false" },
      { email_verified: undefined },
      { email: undefined },
      { email: "kim@straße.example" },
      // The Kelvin sign, which normalization turns into a K.
      { email: "\u212aim@strasse.example" },
    ])
      expect((await signUp("eve", claims)).status, JSON.stringify(claims)).toBe(409);

    const rivals = await Promise.all(
      ["kim1", "kim2", "kim3"].map((sub) => signUp(sub, { email: "Kim@Strasse.example" })),
    );
    expect(rivals.map(({ status }) => status).sort()).toEqual([200, 409, 409]);
    expect(rivals.find(({ status }) => status === 200)?.json).toEqual(imported);
  });
});

test.each([
  ["an API key with every scope", async () => stack.auth, "NOT_A_PERSON"],
  ["a machine's token", () => tokenOf("", { client_id: "robot" }), "NOT_A_PERSON"],
  ["a subject with a NUL", () => tokenOf("a\u0000"), "NOT_A_PERSON"],
  ["a subject with a lone surrogate", () => tokenOf("a\ud800"), "NOT_A_PERSON"],
  ["other scopes", () => tokenOf("ada", { scope: "users:read users:write" }), "MISSING_SCOPE"],
])("%s gets 403", async (_name, credential, reason) => {
  for (const method of ["POST", "GET", "PATCH", "DELETE"]) {
    const { status, json } = await me(
      method,
      await credential(),
      method === "PATCH" ? {} : undefined,
    );
    expect([status, json.reason]).toEqual([403, reason]);
  }
});

test("another service may read the caller's user without the scope, but not change it", async () => {
  const { json: user } = await me("POST", await tokenOf("passed"));
  const auth = createAuth({ principal: "jwt:passed", issuer: issuer.url, subject: "passed" });
  const options = { headers: { "x-twotier-auth": encodeAuth(auth) } };
  const client = createClient(UserService, transports.gRPC(stack.user.url));
  expect((await client.getMe({}, options)).user?.id).toBe(user.id);
  for (const method of ["signUp", "updateMe", "deleteMe"])
    expect(await client[method]({}, options).catch(reasonOf)).toBe("MISSING_SCOPE");
  // A released gateway or service sends only the principal, which does not name an issuer.
  const headers = { "x-twotier-principal": "jwt:passed" };
  expect(await client.getMe({}, { headers }).catch(reasonOf)).toBe("NO_CREDENTIAL");
});

test("an id in the body or the query does not reach another user", async () => {
  const victim = await createUser("victim");
  const headers = await tokenOf("mallory");
  await me("POST", headers);
  const body = { id: victim.id, full_name: "Changed" };
  const patched = await ask(stack.gateway.url, `${ME}?id=${victim.id}`, {
    method: "PATCH",
    headers,
    body,
  });
  expect(patched.json).toMatchObject({ username: "mallory", full_name: "Changed" });
  expect((await ask(stack.user.url, `/api/v1/users/${victim.id}`)).json).toEqual(victim);
});

test("among batched reads, each person gets their own user, and the batch is nobody's", async () => {
  const names = ["pia", "quin", "rae"];
  const tokens = await Promise.all(names.map((name) => tokenOf(name)));
  const users = await Promise.all(tokens.map(async (token) => (await me("POST", token)).json));
  const forged = forgedHeaders(issuer.url, "ada");

  // Streams that are opened in one turn leave in one packet.
  const session = http2.connect(stack.gateway.url);
  const read = (path: string, headers: object) =>
    ask2(session, path, { headers: { ...forged, ...headers } });
  const replies = await Promise.all(
    users.flatMap(({ id }, n) => [
      read(ME, tokens[n]),
      read(`/api/v1/users/${id}`, stack.auth),
      read(`/api/v1/users/${users[0].id}`, tokens[n]),
    ]),
  );
  session.destroy();
  expect(replies.map(({ json }) => json.username ?? json.reason)).toEqual(
    names.flatMap((name) => [name, name, "MISSING_SCOPE"]),
  );
  const batch = await eventually(
    () => stack.user.logs.find((line) => line.joined_request_ids) ?? false,
  );
  expect(batch).not.toHaveProperty("principal");
});
