import { once } from "node:events";
import { rmSync } from "node:fs";
import http2 from "node:http2";
import type { AddressInfo } from "node:net";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { completeEndpoint, otlpEndpoint } from "../../../src/kit/telemetry/otlp-endpoint.js";
import { createTestDatabase } from "../../support/database.js";
import { ask, ask2, startHttpServer } from "../../support/http.js";
import { freePort, scratchFolder, spawnCli, startProcess } from "../../support/process.js";
import { createKey } from "../../support/services.js";
import { eventually } from "../../support/wait.js";
import { startCollector } from "./collector.js";

const ERROR = 2;
const PARENT = "a".repeat(16);
const DATA_DIR = scratchFolder();
afterAll(() => rmSync(DATA_DIR, { recursive: true }));

describe("the spans of a stack", () => {
  let collector: Awaited<ReturnType<typeof startCollector>>;
  const urls: Record<string, string> = {};
  let authorization: string;
  let up: ReturnType<typeof spawnCli>;
  beforeAll(async () => {
    const database = await createTestDatabase();
    collector = await startCollector();
    const flags = [];
    for (const name of ["user", "caller", "gateway"]) {
      const port = await freePort();
      urls[name] = `http://127.0.0.1:${port}`;
      flags.push(`--${name}-port`, `${port}`);
    }
    up = spawnCli(["up", ...flags], {
      DATA_DIR,
      DATABASE_URL: database.url,
      OTEL_EXPORTER_OTLP_ENDPOINT: new URL(collector.url).host,
      OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
      OTEL_BSP_SCHEDULE_DELAY: "20",
    });
    await eventually(() => up.output.stdout.includes("twotier is up"));
    authorization = `Bearer ${await createKey(database.url)}`;
    const body = { username: "ada", email: "ada@example.com" };
    await ask(urls.gateway, "/api/v1/users", { body, headers: { authorization } });
    return async () => {
      await up.stop();
      await Promise.all([collector.stop(), database.drop()]);
    };
  });

  function newTrace(flags = "01") {
    const id = crypto.randomUUID().replaceAll("-", "");
    const below = (parent: string) =>
      collector.spans
        .filter((span) => span.traceId === id && span.parentSpanId === parent)
        .flatMap((span) => [span, ...below(span.spanId)]);
    return {
      headers: { traceparent: `00-${id}-${PARENT}-${flags}`, authorization },
      now: () => below(PARENT),
      spans: (count: number) => eventually(() => below(PARENT).length >= count && below(PARENT)),
    };
  }
  async function spansOf(app: string, path: string, request: object, count = 1) {
    const trace = newTrace();
    await ask2(urls[app], path, { ...request, headers: { ...request.headers, ...trace.headers } });
    return trace.spans(count);
  }

  test.each([
    ["user", ["user-service", "user-service"]],
    ["gateway", ["gateway", "gateway", "user-service", "user-service"]],
  ])("reads at the %s port share a statement, and each trace shows it", async (app, services) => {
    const session = http2.connect(urls[app]);
    onTestFinished(() => session.destroy());
    await eventually(async () => {
      // The first is not sampled, and the last asks for nobody.
      const [unsampled, ...traces] = ["00", ...Array(20).fill("01")].map(newTrace);
      const missing = newTrace();
      const read = (id: string, { headers }) => ask2(session, `/api/v1/users/${id}`, { headers });
      const reads = [unsampled, ...traces].map((trace) => read("usr_1", trace));
      await Promise.all([...reads, read("usr_99", missing)]);

      const chains = await Promise.all(traces.map((trace) => trace.spans(services.length)));
      await missing.spans(services.length);
      for (const chain of chains) {
        expect(chain.map(({ service }) => service)).toEqual(services);
        expect(chain.map(({ status }) => status.code)).not.toContain(ERROR);
        expect(chain.at(-1).attributes["db.query.text"]).toContain("FROM users");
      }
      expect(unsampled.now()).toEqual([]);
      const sharing = app === "user" ? -1 : 1;
      return chains.every((chain) => chain.at(sharing).attributes["twotier.shared_by"] > 1);
    });
  });

  test("HTTP spans name a route only if one matched, and hold no path or query", async () => {
    const [found] = await spansOf("user", "/api/v1/users/none?email=SECRET", {});
    expect(found).toMatchObject({ name: "GET /api/v1/users/{id}", status: { code: 0 } });
    expect(found.attributes).toEqual({
      "http.request.method": "GET",
      "http.route": "/api/v1/users/{id}",
      "http.response.status_code": expect.any(Number),
      "url.scheme": "http",
      "twotier.request_id": expect.any(String),
      "twotier.reason": expect.any(String),
    });
    const [unmatched] = await spansOf("user", "/nowhere", {});
    expect([unmatched.name, unmatched.attributes["http.route"]]).toEqual(["GET", undefined]);
    expect((await spansOf("user", "/nowhere", { method: "BREW" }))[0]).toMatchObject({
      name: "HTTP",
      attributes: { "http.request.method": "_OTHER", "http.request.method_original": "BREW" },
    });
  });

  test("reflection is neither traced nor logged, since a gateway polls it", async () => {
    const trace = newTrace();
    const headers = { ...trace.headers, "content-type": "application/grpc" };
    for (const version of ["v1", "v1alpha"]) {
      const path = `/grpc.reflection.${version}.ServerReflection/ServerReflectionInfo`;
      await ask2(urls.user, path, { body: Buffer.alloc(5), headers });
    }
    // Spans and log lines leave in order, so this request's come after any of reflection's.
    await ask2(urls.user, "/api/v1/users/last", {
      headers: { ...trace.headers, "x-request-id": "after-reflection" },
    });
    await eventually(() => trace.now().some(({ name }) => name === "GET /api/v1/users/{id}"));
    await eventually(() => up.output.stdout.includes("after-reflection"));
    expect(trace.now().filter(({ name }) => name.includes("Reflection"))).toEqual([]);
    expect(up.output.stdout).not.toContain("Reflection");
  });

  const [LIST, GET] = ["ListUsers", "GetUser"].map((name) => `user.v1.UserService/${name}`);
  test.each([
    ["user", "grpc", LIST, [LIST, "grpc", LIST, "OK", 0]],
    ["user", "grpc-web", GET, [GET, "grpc", GET, "NOT_FOUND", 0]],
    ["user", "proto", GET, [GET, "connectrpc", GET, "not_found", 0]],
    ["user", "grpc", `${GET}X`, ["grpc", "grpc", "_OTHER", "UNIMPLEMENTED", ERROR]],
    ["gateway", "grpc", GET, [GET, "grpc", GET, "NOT_FOUND", 0]],
  ])("at the %s port, %s to %s is named by its protocol", async (app, type, path, expected) => {
    const [{ name, attributes, status }] = await spansOf(app, `/${path}`, {
      body: Buffer.alloc(type === "proto" ? 0 : 5),
      headers: { "content-type": `application/${type}` },
    });
    const rpc = ["system.name", "method", "status_code"].map((key) => attributes[`rpc.${key}`]);
    expect([name, ...rpc, status.code]).toEqual(expected);
  });

  test("a target's 503 fails the client span alone, and its URL keeps no credential", async () => {
    const target = await startHttpServer((_request, response) => response.writeHead(503).end());
    onTestFinished(target.stop);
    const { host, port } = new URL(target.url);
    const url = (secret: string) =>
      `http://${secret}:${secret}@${host}/a?color=blue&sig=${secret}&X-Amz-Signature=${secret}&s%69g=${secret}&access_token=${secret}`;
    const body = { url: `${url("hunter2")}#hunter2` };
    const [server, client] = await spansOf("caller", "/api/v1/calls", { body }, 2);
    expect([server.status.code, client.status.code]).toEqual([0, ERROR]);
    expect(client.attributes).toMatchObject({
      "url.full": url("REDACTED"),
      "error.type": "503",
      "server.address": "127.0.0.1",
      "server.port": Number(port),
    });
  });
});

test("host:port is a cleartext gRPC collector, and the resource's service.name is kept", async () => {
  const received: string[] = [];
  const collector = http2.createServer(async (request, response) => {
    received.push(request.url, Buffer.concat(await request.toArray()).toString());
    response.setHeader("content-type", "application/grpc");
    response.addTrailers({ "grpc-status": "0" });
    response.end(Buffer.alloc(5));
  });
  await once(collector.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void collector.close());
  const caller = await startProcess("caller", {
    DATA_DIR,
    OTEL_EXPORTER_OTLP_ENDPOINT: `127.0.0.1:${(collector.address() as AddressInfo).port}`,
    OTEL_RESOURCE_ATTRIBUTES: "team=probes,service.name=night%20watch",
    OTEL_BSP_SCHEDULE_DELAY: "20",
  });
  onTestFinished(async () => void (await caller.stop()));
  await ask(caller.url, "/nowhere");
  await eventually(() => received.length > 0);
  expect(received[0]).toBe("/opentelemetry.proto.collector.trace.v1.TraceService/Export");
  expect(received[1]).toMatch(/night watch/);
  expect(received[1]).not.toMatch(/caller-service/);
  expect(caller.logs().at(-1).service).toBe("night watch");
});

test.each([
  [{ ENDPOINT: "collector:4317" }, ["http://collector:4317", "grpc"]],
  [{ ENDPOINT: "[::1]:4318" }, ["http://[::1]:4318", "http/protobuf"]],
  [{ ENDPOINT: "collector:4317", INSECURE: "false" }, ["https://collector:4317", "grpc"]],
  [{ ENDPOINT: "collector:4317", CERTIFICATE: "ca.pem" }, ["https://collector:4317", "grpc"]],
  [
    { TRACES_ENDPOINT: "collector:80/v1/traces" },
    ["http://collector:80/v1/traces", "http/protobuf"],
  ],
  [{ ENDPOINT: "collector:4317", TRACES_ENDPOINT: "https://other/v1/traces" }, []],
])("%j means %j", (given, expected) => {
  const env = Object.entries(given).map(([name, value]) => [`OTEL_EXPORTER_OTLP_${name}`, value]);
  expect(Object.values(completeEndpoint(Object.fromEntries(env)))).toEqual(expected);
});

test.each(["collector", "collector:99999", "ftp://collector:4317", "a b:4317"])(
  "%s is no endpoint",
  (text) => expect(otlpEndpoint.parse(text)).toBeUndefined(),
);
