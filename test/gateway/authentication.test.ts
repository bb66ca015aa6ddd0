import { exportJWK, generateKeyPair, SignJWT, UnsecuredJWT } from "jose";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { generateApiKey } from "../../src/gateway/keys/api-key.js";
import { restClient } from "../support/clients.js";
import { ask, rawSocket, startHttpServer } from "../support/http.js";
import { runCli } from "../support/process.js";
import { createKey, type Stack, startApp, startStack, untilHealthy } from "../support/services.js";
import { startTcpProxy } from "../support/tcp-proxy.js";
import { eventually } from "../support/wait.js";

let stack: Stack;
let jwks: Awaited<ReturnType<typeof startHttpServer>>;
const published: object[] = [];
const secrets = new Set<string>();

async function newSigner(alg: string) {
  const { publicKey, privateKey } = await generateKeyPair(alg);
  const kid = `key-${published.length}`;
  const jwk = { ...(await exportJWK(publicKey)), kid, alg };
  return {
    jwk,
    sign: (extra = {}) =>
      new SignJWT(claims(extra)).setProtectedHeader({ alg, kid }).sign(privateKey),
  };
}
const claims = (extra = {}) => ({
  iss: "issuer",
  aud: "twotier",
  sub: "Zoë",
  scope: "openid users:read",
  exp: Date.now() / 1000 + 600,
  ...extra,
});
let signer: Awaited<ReturnType<typeof newSigner>>;

beforeAll(async () => {
  signer = await newSigner("RS256");
  published.push(signer.jwk);
  jwks = await startHttpServer((_request, response) =>
    response.end(JSON.stringify({ keys: published })),
  );
  stack = await startStack({
    JWT_JWKS_URL: jwks.url,
    JWT_ISSUER: "issuer",
    JWT_AUDIENCE: "twotier",
  });
});
afterAll(async () => {
  await stack.stop();
  await jwks.stop();
});

function bearer(token: string) {
  secrets.add(token);
  return { authorization: `Bearer ${token}` };
}
const list = (token: string, url = stack.gateway.url) =>
  ask(url, "/api/v1/users", { headers: bearer(token) });
const keys = (...args: string[]) => runCli(["keys", ...args], { DATABASE_URL: stack.database.url });

async function openFeed(token: string) {
  const client = restClient({ user: stack.gateway.url, caller: "" }, bearer(token));
  const feed = client.watch("", new AbortController().signal)[Symbol.asyncIterator]();
  expect((await feed.next()).value.type).toBe("checkpoint");
  return feed;
}

test("without a credential the answer is 401, before the body has been sent", async () => {
  const { socket, text } = await rawSocket(stack.gateway.url);
  socket.write("POST /api/v1/users HTTP/1.1\r\nHost: x\r\nContent-Length: 50000000\r\n\r\n{{{");
  await eventually(() =>
    expect(text()).toMatch(/^HTTP\/1.1 401 .*www-authenticate: Bearer.*NO_CREDENTIAL/s),
  );
  socket.destroy();
});

describe("API keys", () => {
  test("are shown once, work at once, and end with their streams when revoked", async () => {
    const created = await keys(
      "create",
      "--name",
      "ci",
      "--scopes",
      "users:read",
      "--rate-limit",
      "5000",
    );
    expect(created.stdout).toMatch(/^tt_[\w-]{43}\n$/);
    const key = created.stdout.trim();
    expect(await list(key)).toMatchObject({ status: 200, headers: { "ratelimit-limit": "5000" } });
    expect(JSON.stringify(await stack.database.query("SELECT * FROM api_keys"))).not.toContain(
      key.slice(3),
    );
    expect((await keys("list")).stdout).toMatch(/ci +active +users:read +5000/);
    expect(await keys("create", "--name", "ci")).toMatchObject({
      code: 1,
      stdout: "",
      stderr: expect.stringContaining("exists"),
    });
    expect((await keys("create", "--name", "x", "--scopes", 'no"scope')).stderr).toContain(
      "--scopes takes",
    );

    const feed = await openFeed(key);
    expect((await keys("revoke", "ci")).code).toBe(0);
    expect((await feed.next()).done).toBe(true);
    expect((await list(key)).json).toMatchObject({
      error: "Unauthorized",
      reason: "INVALID_CREDENTIAL",
    });
    expect((await keys("revoke", "ci")).code).toBe(1);
  });

  test("expire", async () => {
    const key = (await keys("create", "--name", "brief", "--expires-in", "1s")).stdout.trim();
    await eventually(async () => (await list(key)).json.message === "the API key has expired");
  });

  test("open only the routes of their scopes", async () => {
    const routes = {
      "users:read": [
        "GET users",
        "GET users/usr_1",
        "GET users/batch",
        "GET users/events?resume_token=x",
      ],
      "users:write": ["POST users", "PUT users/usr_1", "PATCH users/usr_1", "DELETE users/usr_1"],
      "calls:read": ["GET calls", "GET calls/x"],
      "calls:write": ["POST calls"],
    };
    for (const held of Object.keys(routes)) {
      const headers = bearer(await createKey(stack.database.url, { scopes: [held] }));
      for (const [needed, lines] of Object.entries(routes)) {
        for (const [method, path] of lines.map((line) => line.split(" "))) {
          const reply = await ask(stack.gateway.url, `/api/v1/${path}`, { method, headers });
          expect(
            reply.json.reason === "MISSING_SCOPE" && reply.status === 403,
            `${held} on ${method} ${path}`,
          ).toBe(held !== needed);
          expect(reply.headers).toHaveProperty("ratelimit-remaining");
        }
      }
    }
  });

  test("scope an idempotency key to themselves", async () => {
    const create = (key: string, name: string) =>
      ask(stack.gateway.url, "/api/v1/users", {
        body: { username: name, email: `${name}@x` },
        headers: { ...bearer(key), "idempotency-key": "same", "x-twotier-principal": "key:1" },
      });
    const first = await create(stack.key, "one");
    expect((await create(await createKey(stack.database.url), "two")).json.username).toBe("two");
    expect((await create(stack.key, "one")).json).toEqual(first.json);
  });

  test("need no query, until the copy is too old to honour a revocation", async () => {
    const proxy = await startTcpProxy(stack.database.url);
    onTestFinished(proxy.close);
    async function start(env: Record<string, string>) {
      const app = await startApp("gateway", {
        ...stack.gatewayEnv,
        DATABASE_URL: proxy.url,
        ...env,
      });
      onTestFinished(app.stop);
      await untilHealthy(app);
      expect((await list(stack.key, app.url)).status).toBe(200);
      return app.url;
    }
    const noJwts = { JWT_JWKS_URL: "", JWT_ISSUER: "", JWT_AUDIENCE: "" };
    const keysOnly = await start(noJwts);
    const patient = await start({ ...noJwts, KEYS_MAX_STALE_MS: "600000" });
    const withJwts = await start({});
    const readiness = async (url: string) => (await ask(url, "/readyz")).status;

    await proxy.refuse();
    expect((await list(stack.key, keysOnly)).status).toBe(200);
    for (const url of [keysOnly, withJwts])
      await eventually(async () => (await list(stack.key, url)).json.reason === "KEYS_UNAVAILABLE");
    expect(await Promise.all([keysOnly, patient, withJwts].map(readiness))).toEqual([
      503, 200, 200,
    ]);
    expect((await list(stack.key, patient)).status).toBe(200);
    expect((await list(await signer.sign(), withJwts)).status).toBe(200);

    await proxy.recover();
    await eventually(async () => (await list(stack.key, keysOnly)).status === 200);
  });
});

describe("JWTs", () => {
  test("pass with their scopes", async () => {
    expect((await list(await signer.sign())).status).toBe(200);
    expect((await list(await signer.sign({ scope: undefined, scp: ["users:read"] }))).status).toBe(
      200,
    );
    expect((await list(await signer.sign({ scope: undefined }))).status).toBe(403);
  });

  test("fail for each thing that can be wrong", async () => {
    const impostor = await generateKeyPair("RS256");
    const header = { alg: "RS256", kid: signer.jwk.kid };
    const tokens = await Promise.all([
      new UnsecuredJWT(claims()).encode(),
      new SignJWT(claims())
        .setProtectedHeader({ ...header, alg: "HS256" })
        .sign(Buffer.from(JSON.stringify(signer.jwk))),
      new SignJWT(claims()).setProtectedHeader(header).sign(impostor.privateKey),
      ...[
        { aud: "other" },
        { iss: "other" },
        { exp: 1 },
        { exp: undefined },
        { sub: undefined },
        { nbf: 9e9 },
      ].map(signer.sign),
      "not.a.token-at-all",
      generateApiKey(),
    ]);
    for (const token of tokens) expect((await list(token)).status).toBe(401);
  });

  test("follow a rotation of the signing key", async () => {
    const next = await newSigner("ES256");
    expect((await list(await next.sign())).status).toBe(401);
    published.push(next.jwk);
    await eventually(async () => (await list(await next.sign())).status !== 401);
    expect((await list(await next.sign())).status).toBe(200);
  });

  test("end their streams when they expire", async () => {
    const feed = await openFeed(await signer.sign({ exp: Math.ceil(Date.now() / 1000) + 2 }));
    expect((await feed.next()).done).toBe(true);
  });

  test("get a 503, not a 401, while the key set cannot be fetched", async () => {
    const gateway = await startApp("gateway", {
      ...stack.gatewayEnv,
      JWT_JWKS_URL: `${stack.user.url}/missing`,
    });
    expect(await list(await signer.sign(), gateway.url)).toMatchObject({
      status: 503,
      json: { reason: "JWKS_UNAVAILABLE" },
    });
    await gateway.stop();
  });
});

test("no key or token appears in a log", async () => {
  await ask(stack.gateway.url, `/api/v1/users/${stack.key}?access_token=${stack.key}`, {
    headers: bearer(stack.key),
  });
  const log = JSON.stringify([stack.gateway.logs, stack.user.logs, stack.caller.logs]);
  expect(log).toContain('"principal":"key:');
  for (const secret of secrets) expect(log).not.toContain(secret);
});
