import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { defineService } from "../../../src/kit/index.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { startApp } from "../../support/services.js";
import { openGateways, transportsTo } from "./gateways.js";
import { lab, labApi, textsOf, wordsOf } from "./lab.js";
import { startRawServer } from "./raw-server.js";

const gateways = openGateways();
const LISTS = {
  FORWARD_HEADERS: "X-Tenant, x-token-bin, x-backend-auth=authorization",
  RETURN_HEADERS: "x-seen, x-cost=x-price",
};
const SENT = { "x-tenant": "acme", "x-backend-auth": "Basic eA==", "x-unlisted": "1" };

/** The lab service on the kit. It reports the headers that it got, and fails for the text "no". */
async function startKitLab() {
  const service = await startApp(
    defineService({
      name: "lab",
      service: lab,
      create({ use }) {
        use(async ({ headers, context, request }, next) => {
          const seen = ["x-tenant", "authorization", "x-unlisted"].map((name) => headers[name]);
          context.setReplyHeader("X-Seen", seen.join("|"));
          context.setReplyHeader("x-private", "1");
          context.setReplyTrailer("x-cost", ["3", "4"]);
          context.setReplyTrailer("x-private-end", "1");
          if (request.text === "bad value") context.setReplyHeader("x-name", "Ł");
          if (request.text === "bad name") context.setReplyTrailer("grpc-status", "0");
          if (request.text === "cookies") context.setReplyHeader("set-cookie", ["a=1", "b=2"]);
          if (request.text === "no") throw new ConnectError("no", Code.Aborted, { "x-why": "1" });
          return next();
        });
        return labApi;
      },
    }),
  );
  onTestFinished(service.stop);
  return service;
}

const ownMetadata = (headers: Headers) =>
  Object.fromEntries(
    [...headers].filter(([name]) => /^(trailer-)?x-(seen|cost|price|private|why)/.test(name)),
  );

/** Expects this metadata from each kind of method, in each protocol, for a success and an error. */
async function expectMetadata(url: string, header: object, trailer: object, ofError = {}) {
  for (const [protocol, transport] of Object.entries(transportsTo(url))) {
    const client = createClient(lab, transport);
    for (const [name, call] of Object.entries({
      say: (options) => client.say({}, options),
      spell: (options) => textsOf(client.spell({ text: "ab" }, options)),
      empty: (options) => textsOf(client.spell({}, options)),
      join: (options) => client.join(wordsOf("a"), options),
      echo: (options) => textsOf(client.echo(wordsOf("a"), options)),
    })) {
      const got = { protocol, name };
      await call({
        headers: SENT,
        onHeader: (headers) => Object.assign(got, { header: ownMetadata(headers) }),
        onTrailer: (headers) => Object.assign(got, { trailer: ownMetadata(headers) }),
      });
      expect(got).toEqual({ protocol, name, header, trailer });
    }
    for (const call of [
      () => client.say({ text: "no" }, { headers: SENT }),
      () => textsOf(client.spell({ text: "no" }, { headers: SENT })),
    ]) {
      const { code, metadata } = await call().catch((error) => error);
      const all = { ...header, ...trailer, ...ofError };
      expect([protocol, code, ownMetadata(metadata)]).toEqual([protocol, Code.Aborted, all]);
    }
  }
}

test("a handler's headers and trailers reach direct clients on both tiers", async () => {
  const { url, logs } = await startKitLab();
  const header = { "x-seen": "acme||1", "x-private": "1" };
  const trailer = { "x-cost": "3, 4", "x-private-end": "1" };
  await expectMetadata(url, header, trailer, { "x-why": "1" });
  for (const path of ["/v1/words/a", "/v1/words/no", "/v1/spell/a"])
    expect((await ask(url, path, { headers: SENT })).headers).toMatchObject({
      ...header,
      ...trailer,
    });
  expect((await ask(url, "/v1/words/cookies")).headers["set-cookie"]).toEqual(["a=1", "b=2"]);

  for (const text of ["bad%20value", "bad%20name"])
    expect((await ask(url, `/v1/words/${text}`)).status).toBe(500);
  await expect
    .poll(() => JSON.stringify(logs))
    .toMatch(/x-name takes printable ASCII.*cannot set the header grpc-status/);
});

// With its own URL setting, RPC is copied as bytes. From BACKEND_URLS, Connect and gRPC-Web are translated.
test.for(["LAB_SERVICE_URL", "BACKEND_URLS"])(
  "only the listed headers cross the gateway to a service at %s",
  async (setting) => {
    const { url } = await startKitLab();
    const known = setting === "BACKEND_URLS" ? [] : [{ service: lab }];
    const [closed, open] = await Promise.all([
      gateways.start({ [setting]: url }, known),
      gateways.start({ [setting]: url, ...LISTS }, known),
    ]);
    for (const gateway of [closed, open])
      await expect.poll(async () => (await gateway.send("/v1/words/a")).status).toBe(200);

    await expectMetadata(closed.url, {}, {});
    await expectMetadata(open.url, { "x-seen": "acme|Basic eA==|" }, { "x-price": "3, 4" });
    for (const path of ["/v1/words/a", "/v1/words/no"]) {
      const headers = { ...SENT, origin: "https://app.example.com" };
      const metadataAt = async (gateway) =>
        new Headers((await gateway.send(path, undefined, headers)).headers);
      expect(ownMetadata(await metadataAt(closed))).toEqual({});
      const returned = await metadataAt(open);
      expect(ownMetadata(returned)).toEqual({ "x-seen": "acme|Basic eA==|", "x-price": "3, 4" });
      expect(returned.get("access-control-expose-headers")).toMatch(/x-seen.*x-price/);
    }
  },
);

test("a value that gRPC cannot carry is a 400 that names its header", async () => {
  const backend = await startGrpcServer(lab, labApi);
  const gateway = await gateways.start({ BACKEND_URLS: backend.url, ...LISTS });
  await gateway.untilServed(lab.typeName);
  for (const [field, value, message] of [
    ["x-tenant", "né", "must be printable ASCII"],
    ["x-token-bin", "a", "must be base64"],
  ])
    expect(await gateway.send("/v1/words/a", undefined, { [field]: value })).toMatchObject({
      status: 400,
      json: { details: [{ field, message }] },
    });
  expect(backend.calls).toEqual([]);
});

test("reads that arrive together each keep their own headers", async () => {
  const url = await startRawServer((stream, headers) => {
    const seen = `${headers[":path"]} ${headers["x-tenant"]}`;
    stream.respond({ "content-type": "application/proto", "x-seen": seen });
    stream.end(Buffer.of(10, 0));
  });
  const gateway = await gateways.start({
    USER_SERVICE_URL: url,
    CALLER_SERVICE_URL: url,
    ...LISTS,
  });
  const tenants = Array.from({ length: 20 }, (_, n) => `t${n}`);
  const replies = await Promise.all(
    tenants.map((tenant) => gateway.send("/api/v1/users/usr_1", undefined, { "x-tenant": tenant })),
  );
  expect(replies.map(({ headers }) => headers["x-seen"])).toEqual(
    tenants.map((tenant) => `/user.v1.UserService/GetUser ${tenant}`),
  );
});

test.for([
  ["FORWARD_HEADERS", "X-Twotier-Auth"],
  ["FORWARD_HEADERS", "x-me=x-twotier-principal"],
  ["FORWARD_HEADERS", "grpc-timeout"],
  ["FORWARD_HEADERS", "x-*"],
  ["FORWARD_HEADERS", "a=b=c"],
  ["RETURN_HEADERS", "x-type=content-type"],
  ["RETURN_HEADERS", "content-security-policy"],
  ["RETURN_HEADERS", "x-content-type-options"],
])("%s=%s stops the start", async ([name, value]) => {
  await expect(gateways.start({ [name]: value })).rejects.toThrow(`${name} takes`);
});
