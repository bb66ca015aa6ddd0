import { once } from "node:events";
import type { FastifyInstance } from "fastify";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { DomainError, defineService } from "../../../src/kit/index.js";
import { ask, ask2 } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { startApp } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const service = compileProto(`
  message Asked { string id = 1; }
  service LabService {
    rpc Get(Asked) returns (Asked) { option (google.api.http) = { get: "/things/{id}" }; }
    rpc Watch(Asked) returns (stream Asked) { option (google.api.http) = { get: "/quiet" }; }
  }`).getService("lab.v1.LabService");

let app: Awaited<ReturnType<typeof startApp>>;
let fastify: FastifyInstance;
const ran: string[] = [];
const definition = defineService({
  name: "lab",
  service,
  create(context) {
    ({ fastify } = context);
    fastify.addHook("onRequest", async ({ query: { tenant, name = "x-tenant", deny } }, reply) => {
      if (tenant !== undefined) reply.header(name, tenant);
      if (deny) throw new DomainError("permission_denied", "DENIED", "no");
    });
    fastify.get("/own", async () => ({ own: true }));
    fastify.get("/later", (_request, reply) => void setImmediate(() => reply.send("later")));
    return {
      get: async ({ id }) => ({ id: `${ran.push(id)}` }),
      async *watch(_request, { signal }) {
        await once(signal, "abort");
        yield* [];
      },
    };
  },
});
beforeAll(async () => {
  app = await startApp(definition);
});
afterAll(() => app.stop());

describe.each([
  ["HTTP/1.1", ask],
  ["HTTP/2", ask2],
])("over %s", (_version, send) => {
  test.each([
    "/things/refused?tenant=%C5%81",
    "/things/refused?tenant=a%0D%0Ab:c",
    "/things/refused?tenant=a&name=a%20b",
    "/things/refused?tenant=%C5%81&name=x-request-id",
    "/things/refused?tenant=%C5%81&deny=1",
    "/quiet?tenant=%C5%81",
    "/missing?tenant=%C5%81",
    "/own?tenant=%C5%81",
    "/later?tenant=%C5%81",
  ])("a hook's invalid header is a 500 with a stack in the log: %s", async (path) => {
    const { status, json } = await send(app.url, path);
    expect([status, json.reason]).toEqual([500, "INTERNAL"]);
    const line = await eventually(
      () => app.logs.find((one) => one.request_id === json.request_id) ?? false,
    );
    expect(line.err.stack).toMatch(/reply header/);
    expect(ran).not.toContain("refused");
  });

  test("a hook's valid header is sent", async () => {
    expect((await send(app.url, "/things/1?tenant=a")).headers["x-tenant"]).toBe("a");
  });
});

test.each(["/things/1", "/quiet"])(
  "a header that only HTTP/2 forbids is a 500 at %s",
  async (path) => {
    const { status, json, headers } = await ask2(app.url, `${path}?name=keep-alive&tenant=1`);
    expect([status, json.request_id]).toEqual([500, headers["x-request-id"]]);
  },
);

test("fastify.inject() serves a service's own routes, and says why not the API's", async () => {
  expect((await fastify.inject("/own")).json()).toEqual({ own: true });
  for (const method of ["GET", "POST"]) {
    const reply = await fastify.inject({ method, url: "/things/1" });
    expect([reply.statusCode, reply.json().message]).toEqual([
      501,
      expect.stringContaining("startTest"),
    ]);
  }
});

test("a stream whose handler just returns at a shutdown still ends with an error", async () => {
  const own = await startApp({
    ...definition,
    create: () => ({
      get() {},
      async *watch(_request, { signal }) {
        yield {};
        await once(signal, "abort");
      },
    }),
  });
  const reply = await fetch(`${own.url}/quiet`);
  const [text] = await Promise.all([reply.text(), own.stop()]);
  expect(text).toMatch(/event: error\ndata: .*SHUTTING_DOWN/);
});

test("the log has the address that the port listens on", async () => {
  const create = () => ({ get() {}, watch() {} });
  const own = await startApp({ ...definition, create }, { HOST: "0.0.0.0" });
  onTestFinished(own.stop);
  const { url } = own.logs.find(({ msg }) => msg === "listening");
  expect(url).toBe(`http://0.0.0.0:${new URL(own.url).port}`);
  expect(new URL(own.url).hostname).toBe("127.0.0.1");
});
