import { create } from "@bufbuild/protobuf";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { afterAll, beforeAll, expect, test } from "vitest";
import { reasonOf } from "../../src/client/index.js";
import { ServerReflection } from "../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { transports } from "../support/clients.js";
import { queryOn } from "../support/database.js";
import { ask } from "../support/http.js";
import { type Issuer, startIssuer } from "../support/issuer.js";
import { createKey, startApp } from "../support/services.js";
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
  const base = { ...issuer.env, BACKEND_URLS: service.url, PUBLIC_RPC: "true", INTERNAL_CIDRS: "" };
  const gateway = await gateways.start({ ...base, ...env }, []);
  await gateway.untilServed(WhoService.typeName);
  const clients = Object.values(transports).map((connect) =>
    createClient(WhoService, connect(gateway.url)),
  );
  return { ...gateway, clients, grpc: createClient(WhoService, transports.gRPC(gateway.url)) };
}

const as = async (scope: string) => ({ headers: await issuer.bearer({ sub: "ada", scope }) });
const outcomeOf = (call: Promise<unknown>) =>
  call.then(
    () => "ok",
    (error) => Code[ConnectError.from(error).code],
  );

test("RPC stays internal until PUBLIC_RPC is set, even for a public method", async () => {
  const { clients, auth: headers } = await startGateway({ PUBLIC_RPC: "" });
  for (const client of clients) {
    expect(await outcomeOf(client.open({}))).toBe("PermissionDenied");
    expect(await outcomeOf(client.scoped({}, { headers }))).toBe("PermissionDenied");
  }
});

test("each protocol needs what the method's routes need", async () => {
  const { clients } = await startGateway();
  const bad = { headers: { authorization: "Bearer nonsense" } };
  const callers = [{}, bad, await as(""), await as("lab:read"), await as("lab:read lab:write")];
  const [who, no] = ["Unauthenticated", "PermissionDenied"];
  for (const client of clients) {
    const outcomes = (method: string) =>
      Promise.all(callers.map((options) => outcomeOf(client[method]({}, options))));
    expect(await outcomes("open")).toEqual(["ok", who, "ok", "ok", "ok"]);
    expect(await outcomes("signedIn")).toEqual([who, who, "ok", "ok", "ok"]);
    expect(await outcomes("scoped")).toEqual([who, who, no, "ok", "ok"]);
    expect(await outcomes("twice")).toEqual([who, who, no, no, "ok"]);
    expect(await outcomes("unrouted")).toEqual([no, no, no, no, no]);
  }
});

test("hidden methods and reflection stay internal", async () => {
  const gateway = await startGateway({ HIDDEN_METHODS: "lab.v1.WhoService/Open" });
  const options = { headers: gateway.auth };
  expect(await outcomeOf(gateway.grpc.scoped({}, options))).toBe("ok");
  expect(await outcomeOf(gateway.grpc.open({}, options))).toBe("PermissionDenied");
  const path = `/${ServerReflection.typeName}/ServerReflectionInfo`;
  expect((await gateway.send(path, {})).json.reason).toBe("INTERNAL_ONLY");
});

test("an internal client is checked only if it sends a credential to a method with a route", async () => {
  const { grpc } = await startGateway({ INTERNAL_CIDRS: "127.0.0.1" });
  expect(seenIn(await grpc.scoped({})).principal).toBe("");
  expect(seenIn(await grpc.scoped({}, await as("lab:read"))).principal).toBe("jwt:ada");
  expect(await outcomeOf(grpc.scoped({}, await as("")))).toBe("PermissionDenied");
  expect(seenIn(await grpc.unrouted({}, await as(""))).principal).toBe("");
});

test("RPC and REST share one rate limit", async () => {
  const gateway = await startGateway({ RATE_LIMIT_PER_MINUTE: "2" });
  const ada = await as("lab:read");
  expect((await ask(gateway.url, "/v1/scoped", ada)).status).toBe(200);
  const remaining = [];
  const onHeader = (headers: Headers) => remaining.push(headers.get("ratelimit-remaining"));
  await gateway.grpc.scoped({}, { ...ada, onHeader });
  expect(remaining).toEqual(["0"]);
  for (const client of gateway.clients)
    expect(await client.scoped({}, ada).catch(reasonOf)).toBe("RATE_LIMITED");
});

test("OUTPUT_ONLY and unknown fields are cleared, except the path's id and the etag", async () => {
  const gateway = await startGateway();
  const options = { headers: gateway.auth };
  const inner = { id: "2", owner: "eve", etag: "e", text: "inner" };
  const part = { ...inner, id: "1", text: "outer", parts: [inner], named: { a: inner } };
  const request = create(WhoService.method.save.input, { part, earlier: inner });
  request.$unknown = [{ no: 99, wireType: 0, data: new Uint8Array([1]) }];
  const cleaned = { text: "inner" };
  for (const client of gateway.clients) {
    expect(seenIn(await client.save(request, options))).toEqual({
      part: { id: "1", etag: "e", text: "outer", parts: [cleaned], named: { a: cleaned } },
    });
  }
  async function* parts() {
    yield* [inner, inner];
  }
  const each = { owner: "", text: "inner" };
  expect(seenIn(await gateway.grpc.saveAll(parts(), options))).toEqual([each, each]);
});

test("an error shows no metadata, no stack, and not the text of a 500", async () => {
  const gateway = await startGateway();
  for (const client of gateway.clients) {
    const fail = (code: Code) => client.fail({ code }, { headers: gateway.auth }).catch((e) => e);
    const [bug, missing] = [await fail(Code.Internal), await fail(Code.NotFound)];
    expect([bug.code, bug.rawMessage]).toEqual([Code.Internal, "internal server error"]);
    expect(bug.details.map(({ type }) => type)).toEqual(["google.rpc.ErrorInfo"]);
    expect([missing.code, missing.rawMessage]).toEqual([Code.NotFound, "SELECT secret"]);
    expect(missing.details.map(({ type }) => type)).toEqual(["google.rpc.Help"]);
    expect([bug.metadata.has("x-shard"), missing.metadata.has("x-shard")]).toEqual([false, false]);
  }
});

test("a stream ends on each protocol when its key is revoked", async () => {
  const { clients } = await startGateway();
  const key = await createKey(gateways.databaseUrl(), { name: "follower" });
  const headers = { authorization: `Bearer ${key}` };
  const streams = clients.map((client) => client.follow({}, { headers })[Symbol.asyncIterator]());
  for (const stream of streams) expect(seenIn((await stream.next()).value).isAdmin).toBe(true);
  const ends = Promise.all(streams.map((stream) => outcomeOf(stream.next())));
  await queryOn(gateways.databaseUrl())(
    "UPDATE api_keys SET revoked_at = now() WHERE name = 'follower'",
  );
  expect(await ends).toEqual(clients.map(() => "Unauthenticated"));
});
