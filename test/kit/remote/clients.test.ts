import { setTimeout as sleep } from "node:timers/promises";
import { Code, ConnectError } from "@connectrpc/connect";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { UserService } from "../../../src/gen/user/v1/user_pb.js";
import { canceled } from "../../../src/kit/core/errors.js";
import { defineService, RequestContext } from "../../../src/kit/index.js";
import { NoAnswer } from "../../../src/kit/remote/no-answer.js";
import { openGateways } from "../../gateway/backends/gateways.js";
import { lab, labApi, textsOf, wordsOf } from "../../gateway/backends/lab.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask, startHttpServer } from "../../support/http.js";
import { freePort } from "../../support/process.js";
import { startApp } from "../../support/services.js";
import { eventually } from "../../support/wait.js";
import { startCollector } from "../telemetry/collector.js";
import { clientOf, context } from "./client-of.js";

const gateways = openGateways();

async function startOurs(create, env = {}) {
  const app = await startApp(defineService({ name: "lab", service: lab, create }), env);
  onTestFinished(app.stop);
  return app;
}

describe.for([
  ["a service of ours", (api) => startOurs(() => ({ ...labApi, ...api }))],
  ["another gRPC server", (api) => startGrpcServer(lab, { ...labApi, ...api })],
])("a client of %s", ([, start]) => {
  const connect = async (api = {}) => (await clientOf((await start(api)).url)).client;

  test("calls all four kinds of method", async () => {
    const client = await connect();
    const long = "x".repeat(300_000);
    expect((await client.get({ text: long }, context())).text).toBe(long);
    expect(await textsOf(client.spell({ text: "ab" }, context()))).toEqual(["a", "b"]);
    expect((await client.join(wordsOf(long, "b", long), context())).text).toBe(`${long}b${long}`);
    expect((await client.join(wordsOf(), context())).text).toBe("");

    async function* neverEnding() {
      yield* wordsOf("a", "b", "stop");
      await new Promise(() => {});
    }
    expect(await textsOf(client.echo(neverEnding(), context()))).toEqual(["a", "b"]);
  });

  test("gets the handler's errors as answers, in a stream too", async () => {
    const fail = () => {
      throw new ConnectError("closed today", Code.Unavailable);
    };
    const client = await connect({
      get: fail,
      async *spell() {
        yield { text: "a" };
        fail();
      },
    });
    const expected = { code: "unavailable", message: "closed today" };
    for (let n = 0; n < 6; n++)
      await expect(client.get({}, context())).rejects.toMatchObject(expected);
    await expect(textsOf(client.spell({}, context()))).rejects.toMatchObject(expected);
  });

  test("passes on a cancellation, and never ends a stream of requests that failed", async () => {
    const seen: string[] = [];
    const client = await connect({
      async get(_word, { signal }) {
        seen.push("began");
        await sleep(60_000, undefined, { signal }).catch(() => seen.push("cancelled"));
        return {};
      },
      async *spell(_word, { signal }) {
        signal.addEventListener("abort", () => seen.push("left"));
        yield { text: "a" };
        await sleep(60_000, undefined, { signal });
      },
    });
    const leaving = context();
    const call = client.get({}, leaving).catch((error) => error.code);
    await eventually(() => seen.includes("began"));
    leaving.cancel(canceled());
    expect(await call).toBe("canceled");
    for await (const _ of client.spell({}, context())) break;
    await eventually(() => seen.includes("cancelled") && seen.includes("left"));

    async function* failing() {
      yield { text: "a" };
      throw new Error("the source broke");
    }
    await expect(client.join(failing(), context())).rejects.toThrow("the source broke");
  });
});

test("a handler that asks for a client on every call opens no more connections", async () => {
  const far = await startGrpcServer(lab, labApi);
  const near = await startOurs(
    ({ client }) => ({ ...labApi, get: (word, context) => client(lab).get(word, context) }),
    { LAB_SERVICE_URL: far.url },
  );
  for (let n = 0; n < 12; n++) expect((await ask(near.url, "/v1/words/a")).json.text).toBe("a");
  expect(far.sessions.size).toBeLessThanOrEqual(4);
});

test("a cancel listener that throws is reported, and the others still run", () => {
  const tasks = [];
  const queued = vi
    .spyOn(globalThis, "queueMicrotask")
    .mockImplementation((task) => tasks.push(task));
  const leaving = context();
  leaving.onCancel(() => JSON.parse("{"));
  const { signal } = leaving;
  leaving.cancel(canceled());
  queued.mockRestore();
  expect(signal.aborted).toBe(true);
  expect(tasks[0]).toThrow(SyntaxError);
});

test("a call carries on the request id, the principal, the trace and what is left of the deadline", async () => {
  const far = await startGrpcServer(lab, labApi);
  const collector = await startHttpServer((_request, response) => response.end());
  onTestFinished(async () => void (await collector.stop()));
  vi.stubEnv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url);
  onTestFinished(() => void vi.unstubAllEnvs());
  const traceId = "0af7651916cd43dd8448eb211c80319c";
  const near = await startOurs(
    ({ client }) => {
      const other = client(lab);
      return { ...labApi, get: (word, context) => sleep(200).then(() => other.get(word, context)) };
    },
    { LAB_SERVICE_URL: far.url, OTEL_EXPORTER_OTLP_ENDPOINT: collector.url },
  );
  const headers = {
    "content-type": "application/json",
    "connect-timeout-ms": "20000",
    "x-request-id": "r1",
    "x-twotier-principal": "key:7",
    traceparent: `00-${traceId}-b7ad6b7169203331-01`,
  };
  expect((await ask(near.url, "/lab.v1.LabService/Get", { body: {}, headers })).status).toBe(200);
  const received = far.calls[0].headers;
  expect(received).toMatchObject({ "x-request-id": "r1", "x-twotier-principal": "key:7" });
  expect(received.traceparent).toContain(traceId);
  expect(Number.parseInt(received["grpc-timeout"], 10)).toBeLessThan(19_810);

  const { client } = await clientOf(far.url);
  const late = Object.assign(new RequestContext("r2"), { deadline: Date.now() - 1 });
  await expect(client.get({}, late)).rejects.toMatchObject({ code: "deadline_exceeded" });
  expect(far.calls).toHaveLength(1);
});

test("a stream has a client span, which its back end continues and which ends with it", async () => {
  const far = await startGrpcServer(lab, {
    ...labApi,
    async *spell({ text }) {
      yield { text };
      if (text === "bad") throw new ConnectError("no", Code.NotFound);
    },
  });
  const collector = await startCollector();
  onTestFinished(async () => void (await collector.stop()));
  vi.stubEnv("OTEL_EXPORTER_OTLP_ENDPOINT", collector.url);
  vi.stubEnv("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json");
  vi.stubEnv("OTEL_BSP_SCHEDULE_DELAY", "20");
  onTestFinished(() => void vi.unstubAllEnvs());
  const env = { LAB_SERVICE_URL: far.url, OTEL_EXPORTER_OTLP_ENDPOINT: collector.url };
  const near = await startOurs(({ client }) => client(lab), env);
  for (const text of ["good", "bad"])
    expect(await (await fetch(`${near.url}/v1/spell/${text}`)).text()).toContain(text);

  const spans = () => collector.spans.filter(({ name }) => name === "lab.v1.LabService/Spell");
  await expect.poll(spans).toHaveLength(2);
  for (const [index, status] of ["OK", "NOT_FOUND"].entries()) {
    const { traceparent } = far.calls[index].headers;
    const span = spans().find(({ spanId }) => traceparent.includes(spanId));
    expect(span.attributes).toMatchObject({
      "rpc.status_code": status,
      "server.address": "127.0.0.1",
    });
  }
});

test("a request that cannot be encoded says nothing of the back end", async () => {
  const { client, logs } = await clientOf((await startGrpcServer(lab, labApi)).url);
  for (let n = 0; n < 6; n++)
    await expect(client.get({ children: [null] }, context())).rejects.not.toBeInstanceOf(NoAnswer);
  expect((await client.get({ text: "a" }, context())).text).toBe("a");
  expect(logs).toEqual([]);
});

test("a service whose own back end is away opens no breaker in front of itself", async () => {
  const near = await startOurs(
    ({ client }) => {
      const users = client(UserService);
      return { ...labApi, say: (_word, context) => users.getUser({ id: "usr_1" }, context) };
    },
    { USER_SERVICE_URL: `http://127.0.0.1:${await freePort()}` },
  );
  const byReflection = await gateways.start({ BACKEND_URLS: near.url });
  await byReflection.untilServed(lab.typeName);
  const byName = await gateways.start({ LAB_SERVICE_URL: near.url }, [{ service: lab }]);
  for (const gateway of [byReflection, byName]) {
    for (let n = 0; n < 6; n++) expect((await gateway.send("/v1/words", {})).status).toBe(503);
    expect(await gateway.metric("twotier_breaker_open", lab.typeName)).toBe(0);
    expect((await gateway.send("/v1/words/a")).status).toBe(200);
  }
});
