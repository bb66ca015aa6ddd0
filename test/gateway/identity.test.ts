import http2 from "node:http2";
import { createClient } from "@connectrpc/connect";
import { CompactSign } from "jose";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { transports } from "../support/clients.js";
import { ask, ask2 } from "../support/http.js";
import { forgedHeaders, type Issuer, startIssuer } from "../support/issuer.js";
import { startApp } from "../support/services.js";
import { openGateways } from "./backends/gateways.js";
import { seenIn, WhoService, who } from "./who.js";

const gateways = openGateways();
let issuer: Issuer;
let service: Awaited<ReturnType<typeof startApp>>;
beforeAll(async () => {
  [issuer, service] = await Promise.all([startIssuer(), startApp(who)]);
});
afterAll(() => Promise.all([issuer.stop(), service.stop()]));

async function startGateway(env = {}) {
  const all = { ...issuer.env, WHO_SERVICE_URL: service.url, ...env };
  const gateway = await gateways.start(all, [{ service: WhoService }]);
  const get = (path: string, headers = {}) => ask(gateway.url, `/v1/${path}`, { headers });
  const seenAt = async (path: string, headers = {}) => seenIn((await get(path, headers)).json);
  return { ...gateway, get, seenAt };
}

const NOBODY = { principal: "" };

test("a service learns a token's issuer, subject, scopes and default claims", async () => {
  const { seenAt } = await startGateway();
  const claims = { email: "zoë@example.com", email_verified: true, name: "Zoë" };
  const token = { sub: "Zoë|1", scope: "lab:read * admin", phone_number: "5550100", ...claims };
  const principal = "jwt:Zo%C3%AB%7C1";
  expect(await seenAt("scoped", await issuer.bearer(token))).toEqual({
    principal,
    isAdmin: true,
    auth: {
      principal,
      issuer: issuer.url,
      subject: "Zoë|1",
      claims,
      scopes: ["lab:read", "admin"],
    },
  });
});

test("JWT_FORWARD_CLAIMS chooses the claims, and only scopes with the prefix are passed", async () => {
  const env = { JWT_FORWARD_CLAIMS: "org.id,groups,absent", JWT_SCOPE_PREFIX: "api/" };
  const { seenAt } = await startGateway(env);
  const claims = { org: { id: 7, plan: "free" }, groups: ["a"], email: "a@example.com" };
  const token = { sub: "a", scope: "api/lab:read api/* admin", ...claims };
  const { auth, isAdmin } = await seenAt("scoped", await issuer.bearer(token));
  expect(auth.claims).toEqual({ "org.id": 7, groups: ["a"] });
  expect([auth.scopes, isAdmin]).toEqual([["lab:read"], false]);
});

test("an API key has no issuer, subject or claims, and * gives it every scope", async () => {
  const gateway = await startGateway();
  const principal = expect.stringMatching(/^key:\d+$/);
  expect(await gateway.seenAt("scoped", gateway.auth)).toEqual({
    principal,
    isAdmin: true,
    auth: { principal, claims: {}, scopes: ["*"] },
  });
});

test("ACCESS_SIGNED_IN needs a credential and no scope; ACCESS_PUBLIC checks one that is sent", async () => {
  const { get } = await startGateway();
  const credentials = [
    {},
    await issuer.bearer({ sub: "a", exp: 1 }),
    await issuer.bearer({ sub: "a" }),
  ];
  const statusesAt = (path: string) =>
    Promise.all(credentials.map(async (headers) => (await get(path, headers)).status));
  expect(await statusesAt("scoped")).toEqual([401, 401, 403]);
  expect(await statusesAt("signed-in")).toEqual([401, 401, 200]);
  expect(await statusesAt("open")).toEqual([200, 401, 200]);
});

test("a public route's rate limit goes by address, and leaves a credential's own limit alone", async () => {
  const gateway = await startGateway({ RATE_LIMIT_PER_MINUTE: "2" });
  const ada = await issuer.bearer({ sub: "ada" });
  const statuses = [];
  for (const headers of [{}, ada, { "x-forwarded-for": "127.0.0.9" }, ada])
    statuses.push((await gateway.get("open", headers)).status);
  expect(statuses).toEqual([200, 200, 429, 429]);
  expect((await ask(gateway.url, "/v1/open", { localAddress: "127.0.0.2" })).status).toBe(200);
  expect((await gateway.get("signed-in", ada)).headers["ratelimit-remaining"]).toBe("1");
});

describe("a client's own identity headers are ignored", () => {
  test("over REST, with and without a credential", async () => {
    const { seenAt } = await startGateway();
    const forged = forgedHeaders(issuer.url, "ada");
    const eve = { ...forged, ...(await issuer.bearer({ sub: "eve" })) };
    expect(await seenAt("open", forged)).toEqual(NOBODY);
    for (const path of ["open", "signed-in"])
      expect(await seenAt(path, eve)).toMatchObject({ auth: { subject: "eve" }, isAdmin: false });
  });

  test.each([
    ["pass-through that copies bytes", {}],
    ["pass-through that translates to gRPC", { isForeign: true }],
    ["public RPC", { isPublic: true }],
  ])("in %s, on each protocol", async (_name, { isForeign = false, isPublic = false }) => {
    const gateway = isForeign
      ? await gateways.start({ BACKEND_URLS: service.url }, [])
      : await startGateway(isPublic ? { PUBLIC_RPC: "true", INTERNAL_CIDRS: "" } : {});
    if (isForeign) await gateway.untilServed(WhoService.typeName);
    const headers = forgedHeaders(issuer.url, "ada");
    for (const connect of Object.values(transports)) {
      const client = createClient(WhoService, connect(gateway.url));
      expect(seenIn(await client.open({}, { headers }))).toEqual(NOBODY);

      const eve = { ...headers, ...(await issuer.bearer({ sub: "eve", scope: "lab:read" })) };
      const abort = new AbortController();
      const stream = client.follow({}, { headers: eve, signal: abort.signal });
      const { principal, auth } = seenIn((await stream[Symbol.asyncIterator]().next()).value);
      abort.abort();
      expect([principal, auth?.subject]).toEqual(isPublic ? ["jwt:eve", "eve"] : ["", undefined]);
    }
  });

  test("although a service believes them on its RPC port", async () => {
    const client = createClient(WhoService, transports.gRPC(service.url));
    const { auth } = seenIn(await client.open({}, { headers: forgedHeaders(issuer.url, "ada") }));
    expect(auth.subject).toBe("ada");
    await expect(client.open({}, { headers: { "x-twotier-auth": "e30" } })).rejects.toThrow(
      /invalid_argument.*x-twotier-auth takes/,
    );
  });
});

test("a huge or odd token works or gets a clear error, and other requests are not affected", async () => {
  const gateway = await startGateway();
  const many = Array.from({ length: 2000 }, (_, n) => `scope${n}`).join(" ");
  const bearer = (claims: object) => issuer.bearer({ sub: "a", scope: "lab:read", ...claims });
  // JSON.stringify cannot write a claim that is nested this deeply.
  const head = JSON.stringify({
    iss: issuer.url,
    aud: "api",
    sub: "a",
    exp: 4e9,
    scope: "lab:read",
  });
  const deep = await new CompactSign(
    Buffer.from(`${head.slice(0, -1)},"name":${"[".repeat(15_000)}${"]".repeat(15_000)}}`),
  )
    .setProtectedHeader({ alg: "ES256" })
    .sign(issuer.privateKey);
  const oddName = "\r\nx: y\u0000\ud800😀";
  const hasAuth = (auth: object) => [
    200,
    expect.objectContaining({ auth: expect.objectContaining(auth) }),
  ];
  const lacksClaims = [
    200,
    expect.not.objectContaining({ auth: expect.objectContaining({ claims: expect.anything() }) }),
  ];
  const cases = [
    [await bearer({ name: "x".repeat(30_000) }), lacksClaims],
    [{ authorization: `Bearer ${deep}` }, lacksClaims],
    [
      await bearer({ scope: `lab:read ${many}` }),
      [403, expect.stringContaining("scopes, which are too large")],
    ],
    [await bearer({ sub: "é".repeat(15_000) }), [401, "the subject is too long"]],
    [
      await bearer({ name: oddName, email: { a: [null] } }),
      hasAuth({ claims: { name: oddName, email: { a: [null] } } }),
    ],
    [await bearer({ scope: ["lab:read", 7, null, {}] }), hasAuth({ scopes: ["lab:read"] })],
    [await bearer({ sub: 42 }), hasAuth({ subject: "42" })],
    [await bearer({ sub: "ada" }), hasAuth({ subject: "ada" })],
  ];

  const session = http2.connect(gateway.url);
  const replies = await Promise.all(
    cases.map(([headers]) => ask2(session, "/v1/scoped", { headers })),
  );
  session.destroy();
  expect(
    replies.map(({ status, json }) => [status, status === 200 ? seenIn(json) : json.message]),
  ).toEqual(cases.map(([, expected]) => expected));

  // A method that does not read the scopes works, however many there are.
  const headers = await bearer({ scope: `lab:write ${many}` });
  expect(
    (await ask(gateway.url, "/v1/parts/1", { method: "PATCH", headers, body: {} })).status,
  ).toBe(200);
  const inexact = await gateway.seenAt("scoped", await bearer({ sub: 2 ** 60 }));
  expect(inexact.auth).not.toHaveProperty("subject");
});
