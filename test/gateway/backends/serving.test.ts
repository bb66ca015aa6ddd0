import { once } from "node:events";
import { createServer } from "node:net";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { expect, onTestFinished, test } from "vitest";
import { BadRequestSchema, ErrorInfoSchema } from "../../../src/gen/google/rpc/error_details_pb.js";
import { Health } from "../../../src/gen/health/v1/health_pb.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { freePort } from "../../support/process.js";
import { createKey, startApp, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";
import { openGateways, transportsTo } from "./gateways.js";
import { lab, labApi, labFiles, labSetFile, scratchFile, textsOf, wordsOf } from "./lab.js";

const gateways = openGateways();
const JSON_RPC = { "content-type": "application/json" };

async function serveLab(api = {}, options = {}) {
  const backend = await startGrpcServer(lab, { ...labApi, ...api }, options);
  const gateway = await gateways.start({ BACKEND_URLS: backend.url });
  await gateway.untilServed(lab.typeName);
  return { backend, gateway };
}

test.for(["v1", "v1alpha"])("routes learnt by %s reflection have scopes", async (reflection) => {
  const { backend, gateway } = await serveLab({}, { reflection });
  const key = await createKey(gateways.databaseUrl(), { scopes: ["lab:read"] });
  const reader = { authorization: `Bearer ${key}` };
  expect((await ask(gateway.url, "/v1/words/a")).status).toBe(401);
  expect((await gateway.send("/v1/words", {}, reader)).status).toBe(403);

  const forged = { ...reader, "x-request-id": "r1", "x-twotier-principal": "admin" };
  const reply = await gateway.send("/v1/words/a", undefined, forged);
  expect([reply.json.text, "ratelimit-limit" in reply.headers]).toEqual(["a", true]);
  expect(backend.calls.map(({ headers }) => headers)).toMatchObject([
    {
      "x-request-id": "r1",
      "x-twotier-principal": expect.stringMatching(/^key:/),
      "grpc-timeout": expect.stringMatching(/^\d+m$/),
    },
  ]);
  expect(backend.calls[0].headers).not.toHaveProperty("authorization");

  const nested = { text: "a", children: [{ text: "b", parent: { text: "c" } }] };
  expect((await gateway.send("/v1/words", nested)).json).toMatchObject(nested);
  expect((await ask(gateway.url, "/openapi.json")).json.paths).toHaveProperty(["/v1/words"]);
});

test("a foreign error keeps its message and details, unless it is a 500, and is an answer", async () => {
  const details = [
    { desc: BadRequestSchema, value: { fieldViolations: [{ field: "text", description: "odd" }] } },
  ];
  const { backend, gateway } = await serveLab({
    get({ text }) {
      throw new ConnectError("100% né", Code[text], undefined, details);
    },
  });
  expect(await gateway.send("/v1/words/FailedPrecondition")).toMatchObject({
    status: 400,
    json: { message: "100% né", details: [{ field: "text", message: "odd" }] },
  });
  for (const code of ["Internal", "Unknown", "DataLoss"]) {
    const { status, text } = await gateway.send(`/v1/words/${code}`);
    expect([status, /né|odd/.test(text)]).toEqual([500, false]);
  }
  await eventually(() =>
    JSON.stringify(gateway.logs.filter((line) => line.status === 500)).includes("né"),
  );

  backend.calls.length = 0;
  for (let n = 0; n < 6; n++)
    expect((await gateway.send("/v1/words/Unavailable")).json.message).toBe("100% né");
  expect(backend.calls).toHaveLength(6);
  expect(await gateway.metric("twotier_breaker_open", lab.typeName)).toBe(0);
});

test("a foreign error whose reason is one of ours is an answer, so its write runs once", async () => {
  const details = [
    { desc: ErrorInfoSchema, value: { reason: "TLS_REQUIRED", domain: "lab.test" } },
  ];
  const { backend, gateway } = await serveLab({
    say() {
      throw new ConnectError("a webhook takes https", Code.InvalidArgument, undefined, details);
    },
  });
  expect((await gateway.send("/v1/words", {})).status).toBe(400);
  expect(backend.calls).toHaveLength(1);
});

test("every protocol and kind of method passes to a back end that speaks only gRPC", async () => {
  const { backend, gateway } = await serveLab({
    say() {
      throw new ConnectError("taken", Code.AlreadyExists);
    },
  });
  const headers = { ...gateway.auth, "x-twotier-principal": "admin", "x-twotier-joined": "a,b" };
  for (const transport of Object.values(transportsTo(gateway.url))) {
    const client = createClient(lab, transport);
    expect((await client.get({ text: "a" }, { headers })).text).toBe("a");
    expect(await textsOf(client.spell({ text: "ab" }, { headers }))).toEqual(["a", "b"]);
    expect((await client.join(wordsOf("a", "b"), { headers })).text).toBe("ab");
    expect(await textsOf(client.echo(wordsOf("a", "b"), { headers }))).toEqual(["a", "b"]);
    await expect(client.say({})).rejects.toMatchObject({
      code: Code.AlreadyExists,
      rawMessage: "taken",
    });
  }
  const names = backend.calls.flatMap((call) => Object.keys(call.headers));
  expect(names.filter((name) => /^(authorization|x-twotier)/.test(name))).toEqual([]);
  await expect
    .poll(() => gateway.logs.filter((line) => line.reason === "ALREADY_EXISTS"))
    .toHaveLength(3);
});

test("a shutdown never makes a foreign stream look complete", async () => {
  const { gateway } = await serveLab({
    async *spell(_word, { signal }) {
      yield { text: "a" };
      await once(signal, "abort");
    },
  });
  const streams = Object.values(transportsTo(gateway.url)).map((transport) =>
    createClient(lab, transport).spell({})[Symbol.asyncIterator](),
  );
  await Promise.all(streams.map((stream) => stream.next()));
  const ends = streams.map((stream) => stream.next().catch((error) => error.code));
  const events = await fetch(`${gateway.url}/v1/spell/a`, { headers: gateway.auth });
  await gateway.stop();
  expect(await Promise.all(ends)).toEqual(streams.map(() => Code.Unavailable));
  expect(await events.text()).toMatch(/^data: .*\n\nevent: error\ndata: .*SHUTTING_DOWN.*\n\n$/);
});

test("a back end that is away or silent holds nothing up, and is served once it answers", async () => {
  const silent = createServer((socket) => socket.on("error", () => {})).listen(0, "127.0.0.1");
  await once(silent.unref(), "listening");
  onTestFinished(() => void silent.close());
  const port = await freePort();
  const gateway = await gateways.start({
    BACKEND_URLS: `http://127.0.0.1:${silent.address().port}, http://127.0.0.1:${port}`,
  });
  expect((await gateway.send("/v1/words/a")).status).toBe(404);

  const files = labFiles();
  files[0].service[0].method.shift();
  const first = await startGrpcServer(lab, labApi, { port, files });
  await eventually(async () => (await gateway.send("/v1/words", {})).status === 200);
  expect((await gateway.send("/v1/words/a")).status).toBe(404);

  await first.kill();
  expect((await gateway.send("/v1/words", {})).json.reason).toBe("BACKEND_UNAVAILABLE");
  await startGrpcServer(lab, labApi, { port });
  await eventually(async () => (await gateway.send("/v1/words/a")).status === 200);
});

test("FILE=URL serves a back end without reflection, and a wrong file stops the start", async () => {
  const { url } = await startGrpcServer(lab, labApi, { reflection: "none" });
  const file = labSetFile();
  const gateway = await gateways.start({ BACKEND_URLS: `${file}=${url}` });
  expect((await gateway.send("/v1/words/a")).json.text).toBe("a");

  const bare = await gateways.start({ BACKEND_URLS: url });
  await expect.poll(() => bare.linesOf("back end refused")[0]?.cause).toMatch(/no reflection/);
  for (const [BACKEND_URLS, problem] of [
    [`${file}.gone=${url}`, /names .*gone, which cannot be read/],
    [`${scratchFile("lab.proto", 'syntax = "proto3";')}=${url}`, /is no descriptor set/],
    ["lab:8080", /BACKEND_URLS takes/],
    ["", /USER_SERVICE_URL is not set/],
  ])
    await expect(gateways.start({ BACKEND_URLS })).rejects.toThrow(problem);
});

test("the loose descriptors of @grpc/reflection are understood", async () => {
  const proto = `syntax = "proto3"; package loose.v1; import "google/protobuf/timestamp.proto";
    enum Mood { MOOD_UNSPECIFIED = 0; MOOD_GLAD = 1; }
    message Note { message Part { string long_name = 1; } Part part = 1; Mood mood = 2;
      map<string, Part> parts = 3; google.protobuf.Timestamp at = 4; optional int32 size = 5; }
    service Notes { rpc Echo(Note) returns (Note); }`;
  const definition = loadSync(scratchFile("loose.proto", proto), { keepCase: true });
  const server = new Server();
  server.addService(definition["loose.v1.Notes"], {
    echo: (call, reply) => reply(null, call.request),
  });
  new ReflectionService(definition).addToServer(server);
  const port = await new Promise((resolve) =>
    server.bindAsync("127.0.0.1:0", ServerCredentials.createInsecure(), (_, bound) =>
      resolve(bound),
    ),
  );
  onTestFinished(() => server.forceShutdown());

  const gateway = await gateways.start({ BACKEND_URLS: `http://127.0.0.1:${port}` });
  await expect
    .poll(() => gateway.logs.find((line) => /^back end (served|refused)/.test(line.msg)))
    .toMatchObject({ msg: "back end served" });
  expect(gateway.logs.filter(({ msg }) => /no REST routes.*FILE=URL/.test(msg))).toHaveLength(1);
  const part = { longName: "a" };
  const note = {
    part,
    mood: "MOOD_GLAD",
    parts: { one: part },
    at: "2027-01-01T00:00:00Z",
    size: 0,
  };
  expect((await gateway.send("/loose.v1.Notes/Echo", note, JSON_RPC)).json).toEqual(note);
});

test("the user service is served from BACKEND_URLS too", async () => {
  const user = await startApp("user", { DATABASE_URL: gateways.databaseUrl() });
  onTestFinished(user.stop);
  await untilHealthy(user);
  const gateway = await gateways.start({ BACKEND_URLS: user.url });
  await gateway.untilServed("user.v1.UserService");
  expect((await gateway.send("/api/v1/users", { username: "a", email: "a@x" })).status).toBe(201);
  expect((await gateway.send("/api/v1/users/usr_404")).json.reason).toBe("USER_NOT_FOUND");
  expect((await gateway.send("/api/v1/calls")).json.reason).toBe("ROUTE_NOT_FOUND");
});

test("from outside, health answers as /readyz does, and a refusal says why", async () => {
  const backend = await startGrpcServer(lab, labApi);
  const env = { BACKEND_URLS: backend.url, INTERNAL_CIDRS: "" };
  const gateway = await gateways.start(env);
  await gateway.untilServed(lab.typeName);
  const { grpc, web, connect } = transportsTo(gateway.url);
  for (const transport of [grpc, web, connect])
    expect((await createClient(Health, transport).check({})).status).toBe(1);

  for (const call of [
    () => createClient(lab, web).get({}),
    () => textsOf(createClient(lab, web).spell({})),
    () => textsOf(createClient(lab, connect).spell({})),
    () => textsOf(createClient(Health, connect).watch({})),
  ]) {
    const rawMessage = expect.stringContaining("INTERNAL_CIDRS");
    await expect(call()).rejects.toMatchObject({ code: Code.PermissionDenied, rawMessage });
  }
  expect((await gateway.send("/lab.v1.LabService/Get", {}, JSON_RPC)).status).toBe(403);
  expect(backend.calls).toEqual([]);

  const DATABASE_URL = `postgres://nobody@127.0.0.1:${await freePort()}/none`;
  const unready = await startApp("gateway", { ...env, DATABASE_URL });
  onTestFinished(unready.stop);
  expect((await ask(unready.url, "/readyz")).status).toBe(503);
  expect((await createClient(Health, transportsTo(unready.url).grpc).check({})).status).toBe(2);
});
