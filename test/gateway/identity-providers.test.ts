import { hash } from "node:crypto";
import { readFileSync } from "node:fs";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import Provider from "oidc-provider";
import { afterAll, afterEach, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { claimAt } from "../../src/gateway/jwt/claims.js";
import { createJwtVerifier } from "../../src/gateway/jwt/verifier.js";
import { ask, startHttpServer } from "../support/http.js";
import { captureLogs, type Stack, startApp, startStack } from "../support/services.js";

const { publicKey, privateKey } = await generateKeyPair("RS256", { extractable: true });
const jwk = { ...(await exportJWK(publicKey)), kid: "one" };
const secondsFromNow = (seconds: number) => Math.floor(Date.now() / 1000) + seconds;
const sign = (claims: object, kid = "one") =>
  new SignJWT({ exp: secondsFromNow(600), ...claims })
    .setProtectedHeader({ alg: "RS256", kid })
    .sign(privateKey);

/** An issuer under `path`, whose answers a test may change. */
async function startIssuer(path = "") {
  const state = { status: 200, keys: [jwk], fetches: 0, document: {}, hangs: false };
  const server = await startHttpServer((request, response) => {
    if (request.url === `${path.replace(/\/$/, "")}/.well-known/openid-configuration`)
      return response.end(JSON.stringify({ issuer: url, jwks_uri: jwksUrl, ...state.document }));
    if (request.url !== "/keys") return response.writeHead(404).end();
    state.fetches++;
    if (!state.hangs) response.writeHead(state.status).end(JSON.stringify({ keys: state.keys }));
  });
  onTestFinished(server.stop);
  const [url, jwksUrl] = [server.url + path, `${server.url}/keys`];
  return { url, state };
}

describe("through the gateway", () => {
  let stack: Stack;
  beforeAll(async () => {
    stack = await startStack();
  });
  afterAll(() => stack.stop());

  async function gatewayWith(env: Record<string, string>) {
    const gateway = await startApp("gateway", { ...stack.gatewayEnv, DATABASE_URL: "", ...env });
    onTestFinished(gateway.stop);
    return async (token: string, path = "/api/v1/users") =>
      (await ask(gateway.url, path, { headers: { authorization: `Bearer ${token}` } })).status;
  }

  test("a client-credentials token from oidc-provider needs only issuer and audience", async () => {
    const audience = "https://api.example.com";
    const server = await startHttpServer((request, response) => handle(request, response));
    onTestFinished(server.stop);
    const client = { client_id: "billing", client_secret: "secret" };
    const grant = "client_credentials";
    const handle = new Provider(server.url, {
      jwks: { keys: [await exportJWK(privateKey)] },
      clients: [{ ...client, grant_types: [grant], redirect_uris: [], response_types: [] }],
      ttl: { ClientCredentials: 600 },
      features: {
        devInteractions: { enabled: false },
        clientCredentials: { enabled: true },
        resourceIndicators: {
          getResourceServerInfo: () => ({ scope: "users:read", accessTokenFormat: "jwt" }),
        },
      },
    }).callback();
    const { json } = await ask(server.url, "/token", {
      headers: {
        authorization: `Basic ${btoa("billing:secret")}`,
        "content-type": "application/x-www-form-urlencoded",
      },
      body: `${new URLSearchParams({ grant_type: grant, scope: "users:read", resource: audience })}`,
    });

    const statusOf = await gatewayWith({ JWT_ISSUER: server.url, JWT_AUDIENCE: audience });
    expect(await statusOf(json.access_token)).toBe(200);
    expect(await statusOf(json.access_token, "/api/v1/calls")).toBe(403);
  });

  test("a person who logs in at oidc-provider signs up with its claims", async () => {
    const resource = "https://api.example.com";
    const server = await startHttpServer((request, response) => {
      if (!request.url?.startsWith("/interaction/")) return handle(request, response);
      void logIn(request, response);
    });
    onTestFinished(server.stop);
    const client = { client_id: "app", redirect_uri: `${server.url}/done` };
    const profile = { email: "ida@example.com", name: "Ida Vale", preferred_username: "ida" };
    const provider = new Provider(server.url, {
      jwks: { keys: [await exportJWK(privateKey)] },
      clients: [
        {
          client_id: "app",
          redirect_uris: [client.redirect_uri],
          token_endpoint_auth_method: "none",
        },
      ],
      findAccount: (_context, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
      extraTokenClaims: () => profile,
      ttl: { AccessToken: 600, Grant: 600, Interaction: 600, Session: 600 },
      features: {
        devInteractions: { enabled: false },
        resourceIndicators: {
          getResourceServerInfo: () => ({ scope: "users:self", accessTokenFormat: "jwt" }),
        },
      },
    });
    const handle = provider.callback();
    async function logIn(request, response) {
      const grant = new provider.Grant({ accountId: "account-1", clientId: "app" });
      grant.addResourceScope(resource, "users:self");
      const result = {
        login: { accountId: "account-1" },
        consent: { grantId: await grant.save() },
      };
      await provider.interactionFinished(request, response, result);
    }

    // The authorization code flow with PKCE, as a browser would follow it.
    const verifier = "v".repeat(43);
    let location = `/auth?${new URLSearchParams({
      ...client,
      resource,
      response_type: "code",
      scope: "users:self",
      code_challenge: hash("sha256", verifier, "base64url"),
      code_challenge_method: "S256",
    })}`;
    const cookies: string[] = [];
    while (!location.startsWith("/done")) {
      const { headers } = await ask(server.url, location, {
        headers: { cookie: cookies.join("; ") },
      });
      cookies.push(...(headers["set-cookie"] ?? []).map((cookie) => cookie.split(";")[0]));
      location = (headers.location as string).replace(server.url, "");
    }
    const code = new URL(location, server.url).searchParams.get("code") as string;
    const form = {
      ...client,
      resource,
      code,
      code_verifier: verifier,
      grant_type: "authorization_code",
    };
    const { json: tokens } = await ask(server.url, "/token", {
      headers: { "content-type": "application/x-www-form-urlencoded" },
      body: `${new URLSearchParams(form)}`,
    });

    const env = { ...stack.gatewayEnv, JWT_ISSUER: server.url, JWT_AUDIENCE: resource };
    const gateway = await startApp("gateway", env);
    onTestFinished(gateway.stop);
    const headers = { authorization: `Bearer ${tokens.access_token}` };
    const { status, json } = await ask(gateway.url, "/api/v1/users/me", {
      method: "POST",
      headers,
    });
    const user = { username: "ida", email: profile.email, full_name: profile.name };
    expect([status, json]).toMatchObject([201, user]);
    expect((await ask(gateway.url, "/api/v1/users/me", { headers })).json).toEqual(json);
    expect(await stack.database.query("SELECT issuer, subject FROM users")).toEqual([
      { issuer: server.url, subject: "account-1" },
    ]);
  });

  const manual = readFileSync("docs/guides/identity-providers.md", "utf8");
  const roles = ["users:read"];
  const sub = "b2f0";
  test.each([
    [
      "Keycloak",
      {
        sub,
        aud: ["twotier", "account"],
        scope: "profile",
        resource_access: { twotier: { roles } },
      },
    ],
    ["Keycloak", { sub, aud: "twotier", scope: "profile", realm_access: { roles } }],
    [
      "Auth0",
      {
        sub: "auth0|1",
        aud: ["https://api.example.com", "x"],
        scope: "openid",
        permissions: roles,
      },
    ],
    ["Auth0", { sub: "abc@clients", aud: "https://api.example.com", scope: "users:read" }],
    ["Entra", { sub, aud: "API_CLIENT_ID", roles, nbf: secondsFromNow(3) }],
    ["Entra", { sub, aud: "API_CLIENT_ID", scp: "User.Read users:read" }],
    [
      "Cognito",
      { sub, client_id: "CLIENT_ID", token_use: "access", scope: "api/users:read calls:read" },
    ],
    ["Cognito", { client_id: "OTHER_CLIENT_ID", scope: "api/users:read other/calls:read" }],
  ])("the manual's recipe for %s takes %j", async (provider, claims) => {
    const recipe = manual.split(`## ${provider}`)[1].split("```")[1];
    const env = Object.fromEntries(
      [...recipe.matchAll(/^(\w+)=(.*)$/gm)].map((line) => line.slice(1)),
    );
    const { url: iss } = await startIssuer(new URL(env.JWT_ISSUER).pathname);
    const statusOf = await gatewayWith({ ...env, JWT_ISSUER: iss });
    const token = await sign({ iss, ...claims });
    expect([await statusOf(token), await statusOf(token, "/api/v1/calls")]).toEqual([200, 403]);
    expect(await statusOf(await sign({ iss, ...claims, aud: "x", client_id: "x" }))).toBe(401);
  });
});

async function verifierWith(env = {}) {
  const { url: iss, state } = await startIssuer();
  const { logs, logger } = captureLogs();
  const verifier = createJwtVerifier({ JWT_ISSUER: iss, JWT_AUDIENCE: "api", ...env }, logger);
  const tokenWith = (claims = {}, kid = "one") =>
    sign({ iss, aud: "api", sub: "ann", ...claims }, kid);
  const verify = async (claims = {}, kid = "one") => verifier(await tokenWith(claims, kid));
  return { verify, verifier, tokenWith, state, logs };
}

describe("a token", () => {
  test("may be early by the tolerance, and never late", async () => {
    const { verify } = await verifierWith();
    await verify({ nbf: secondsFromNow(25) });
    await expect(verify({ nbf: secondsFromNow(300) })).rejects.toThrow("nbf");
    await expect(verify({ exp: secondsFromNow(0) })).rejects.toThrow("expired");
    const strict = await verifierWith({ JWT_CLOCK_TOLERANCE_MS: "0" });
    await expect(strict.verify({ nbf: secondsFromNow(25) })).rejects.toThrow("nbf");
  });

  test("is named by its sub, or else by its client_id", async () => {
    const { verify } = await verifierWith();
    expect((await verify({ sub: "client:a", client_id: "b" })).auth.principal).toBe(
      "jwt:client%3Aa",
    );
    expect((await verify({ sub: undefined, client_id: "a" })).auth.principal).toBe("jwt:client:a");
    await expect(verify({ sub: {}, client_id: "" })).rejects.toThrow("sub claim");
  });

  test("has no wildcard, and no scopes from claims that are not named", async () => {
    const { verify } = await verifierWith();
    const credential = await verify({ scope: "* users:*", roles: ["users:read"] });
    expect(credential.hasScope("users:read")).toBe(false);
    const mapped = await verifierWith({ JWT_SCOPE_CLAIMS: "roles" });
    expect((await mapped.verify({ scope: "users:read" })).hasScope("users:read")).toBe(false);
  });

  test("may have dots in its claims' names", () => {
    const claims = { "https://a.example/roles": [1], access: { my: {}, "my.api": { roles: [2] } } };
    expect(claimAt(claims, "https://a.example/roles")).toEqual([1]);
    expect(claimAt(claims, "access.my.api.roles")).toEqual([2]);
    expect(claimAt(claims, "access.constructor.name")).toBeUndefined();
  });
});

describe("the issuer's keys", () => {
  const away = { reason: "JWKS_UNAVAILABLE" };
  afterEach(() => vi.restoreAllMocks());

  /** Stops the clock by which the keys age, and gives the function that moves it. */
  function stopClock() {
    let now = Math.ceil(performance.now());
    vi.spyOn(performance, "now").mockImplementation(() => now);
    return (seconds: number) => {
      now += seconds * 1000;
    };
  }

  test("serve for a day while it is away, and it is asked once a second", async () => {
    const pass = stopClock();
    const { verify, state, logs } = await verifierWith();
    await verify();
    state.status = 503;
    pass(301);
    for (let n = 0; n < 20; n++) {
      await verify();
      await expect(verify({}, `unknown-${n}`)).rejects.toMatchObject(away);
    }
    expect(state.fetches).toBe(2);
    pass(23 * 3600);
    await verify();
    pass(3600);
    await expect(verify()).rejects.toMatchObject(away);

    state.status = 200;
    pass(1);
    await verify();
    expect(logs.map(({ level }) => level)).toEqual(["warn", "info"]);
  });

  test("serve while a fetch hangs", async () => {
    const pass = stopClock();
    const { verify, state } = await verifierWith();
    await verify();
    state.hangs = true;
    pass(301);
    expect((await verify()).auth.principal).toBe("jwt:ann");
  });

  test("may list a key twice, or two keys under one id", async () => {
    const other = { ...(await exportJWK((await generateKeyPair("RS256")).publicKey)), kid: "one" };
    const { verify, state } = await verifierWith();
    state.keys = [other, jwk, jwk];
    expect((await verify()).auth.principal).toBe("jwt:ann");
    await expect(verify({ iss: "another" })).rejects.toThrow("iss claim");

    const strangers = await verifierWith();
    strangers.state.keys = [other, other];
    await expect(strangers.verify()).rejects.toThrow("not signed by a known key");
  });

  test("are fetched again, once a second, for a signature that a known key id fails", async () => {
    const pass = stopClock();
    const other = { ...(await exportJWK((await generateKeyPair("RS256")).publicKey)), kid: "one" };
    const { verify, state } = await verifierWith();
    state.keys = [other];
    for (let n = 0; n < 5; n++) await expect(verify()).rejects.toThrow("not signed by a known key");
    expect(state.fetches).toBe(1);

    state.status = 503;
    pass(1);
    await expect(verify()).rejects.toThrow("not signed by a known key");

    Object.assign(state, { status: 200, keys: [jwk] });
    pass(1);
    await expect.poll(() => verify().then(() => "accepted", String)).toBe("accepted");
    expect(state.fetches).toBe(3);
  });

  test("lose a withdrawn key after five minutes", async () => {
    const pass = stopClock();
    const { verify, state } = await verifierWith();
    await verify();
    state.keys = [{ ...jwk, kid: "two" }];
    pass(301);
    await expect.poll(() => verify().catch(({ code }) => code)).toBe("unauthenticated");
    await verify({}, "two");
  });

  describe("check a token again that they have accepted", () => {
    afterEach(() => vi.useRealTimers());

    /** Sends one token until its result is reused. */
    async function acceptedToken() {
      const pass = stopClock();
      const issuer = await verifierWith();
      const token = await issuer.tokenWith({ nbf: secondsFromNow(0) });
      const again = async () => issuer.verifier(token);
      await again();
      expect(await again()).toBe(await again());
      return { ...issuer, pass, token, again };
    }

    test("when it expires", async () => {
      const { again } = await acceptedToken();
      vi.setSystemTime(secondsFromNow(600) * 1000);
      await expect(again()).rejects.toThrow("expired");
    });

    test("when the clock is set back", async () => {
      const { again } = await acceptedToken();
      vi.setSystemTime(secondsFromNow(-600) * 1000);
      await expect(again()).rejects.toThrow("nbf");
    });

    test("when they are five minutes old", async () => {
      const { again, state, pass } = await acceptedToken();
      state.keys = [{ ...jwk, kid: "two" }];
      pass(301);
      await expect.poll(() => again().catch(({ code }) => code)).toBe("unauthenticated");
    });

    test("when another token has had them fetched early", async () => {
      const { again, verify, state, pass } = await acceptedToken();
      state.keys = [{ ...jwk, kid: "two" }];
      pass(1);
      await verify({}, "two");
      await expect(again()).rejects.toThrow("not signed by a known key");
    });

    test("when any part of it differs", async () => {
      const { verifier, token, tokenWith } = await acceptedToken();
      const other = (await tokenWith({ sub: "bob" }, "two")).split(".");
      for (const [index, part] of other.entries())
        await expect(verifier(token.split(".").with(index, part).join("."))).rejects.toThrow(
          "not signed by a known key",
        );
    });
  });

  test.each([
    [{ issuer: "another" }, 'is for the issuer "another"'],
    [{ jwks_uri: undefined }, "has no jwks_uri"],
  ])("are not taken from a discovery document with %j", async (document, cause) => {
    const { verify, state, logs } = await verifierWith();
    state.document = document;
    await expect(verify()).rejects.toMatchObject(away);
    expect([state.fetches, logs[0].cause]).toEqual([0, expect.stringContaining(cause)]);
  });
});

test.each([
  [{ JWT_ISSUER: "issuer" }, "JWT_ISSUER and JWT_AUDIENCE go together"],
  [{ JWT_ISSUER: "issuer", JWT_AUDIENCE: "api" }, "without JWT_JWKS_URL, JWT_ISSUER takes a URL"],
  [{ JWT_SCOPE_CLAIMS: "realm_access." }, "JWT_SCOPE_CLAIMS takes"],
])("%j stops the start", (env, line) => {
  expect(() => createJwtVerifier(env, captureLogs().logger)).toThrow(line);
});
