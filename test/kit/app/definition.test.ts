import { createHmac } from "node:crypto";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { DomainError, defineService, StartupError, setting } from "../../../src/kit/index.js";
import { transports } from "../../support/clients.js";
import { ask, ask2, eventsOf } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { startApp } from "../../support/services.js";

const service = compileProto(`
  message Word { string text = 1; }
  service LabService {
    rpc Say(Word) returns (Word) {
      option (google.api.http) = {
        post: "/v1/say" body: "*"
        additional_bindings { custom { kind: "SEARCH" path: "/v1/say" } body: "*" }
        additional_bindings { custom { kind: "QUERY" path: "/v1/say" } body: "*" }
      };
    }
    rpc Spell(Word) returns (stream Word) { option (google.api.http) = { get: "/v1/spell/{text}" }; }
  }`).getService("lab.v1.LabService");
const api = {
  say: async ({ text }) => ({ text }),
  async *spell({ text }) {
    for (const letter of text) yield { text: letter };
  },
};

async function start(prepare, env = {}, more = {}) {
  const create = async (context) => {
    await prepare(context);
    return api;
  };
  const app = await startApp(defineService({ name: "lab", service, create, ...more }), env);
  onTestFinished(app.stop);
  return app;
}

test("a definition's settings are checked, and its metrics and clean-up are wired", async () => {
  const settings = {
    LAB_SIZE: { type: setting.wholeNumber(1, 9), default: "3" },
    LAB_SECRET: { type: setting.text("a secret"), required: true },
  };
  const stopped = [];
  const prepare = ({ settings, metrics, onStop, database }) => {
    expect(database).toBeUndefined();
    metrics.add({ name: "lab_size", help: "Its size.", read: () => settings.LAB_SIZE });
    for (const step of [1, 2]) onStop(() => stopped.push(step));
  };
  await expect(start(prepare, {}, { settings })).rejects.toThrow(
    "LAB_SECRET is not set; it takes a secret",
  );
  await expect(start(prepare, { LAB_SIZE: "10" }, { settings })).rejects.toThrow(/^LAB_SIZE takes/);

  const app = await start(prepare, { LAB_SECRET: "s" }, { settings });
  expect((await ask(app.url, "/metrics")).text).toContain("\nlab_size 3\n");
  expect((await ask(app.url, "/readyz")).status).toBe(200);
  await app.stop();
  expect(stopped).toEqual([2, 1]);
});

test("a method that the Api lacks, or a client with no URL, stops the start by name", async () => {
  const lacking = defineService({ name: "lab", service, create: () => ({ say: api.say }) });
  await expect(startApp(lacking)).rejects.toThrow("lab.v1.LabService/Spell is not implemented");
  await expect(start(({ client }) => client(service))).rejects.toThrow(
    /^LAB_SERVICE_URL is not set/,
  );
});

test("middleware wraps each call in every protocol, first one outermost", async () => {
  const seen = [];
  const { url } = await start(({ use }) => {
    use(async ({ headers }, next) => {
      if (headers["x-tenant"] !== "acme")
        throw new ConnectError("no tenant", Code.PermissionDenied);
      return next();
    });
    use(async ({ method, request }, next) => {
      seen.push(`${method.name} ${request.text}`);
      const reply = await next();
      return method.name === "Say" ? { text: `${reply.text}!` } : reply;
    });
  });
  const headers = { "x-tenant": "acme" };
  const collect = async (stream) => {
    let text = "";
    for await (const message of stream) text += (message.data ?? message).text;
    return text;
  };

  expect((await ask(url, "/v1/say", { body: { text: "hi" }, headers })).json).toEqual({
    text: "hi!",
  });
  expect(await collect(eventsOf(await fetch(`${url}/v1/spell/ab`, { headers })))).toBe("ab");
  for (const path of ["/v1/say", "/v1/spell/ab"]) {
    const refused = await ask(url, path, { method: path === "/v1/say" ? "POST" : "GET" });
    expect([refused.status, refused.json.message]).toEqual([403, "no tenant"]);
  }
  for (const connect of Object.values(transports)) {
    const client = createClient(service, connect(url));
    expect((await client.say({ text: "hi" }, { headers })).text).toBe("hi!");
    expect(await collect(client.spell({ text: "ab" }, { headers }))).toBe("ab");
    const denied = { code: Code.PermissionDenied, rawMessage: "no tenant" };
    await expect(client.say({})).rejects.toMatchObject(denied);
    await expect(collect(client.spell({}))).rejects.toMatchObject(denied);
  }
  expect(seen).toEqual(Array(5).fill(["Say hi", "Spell ab"]).flat());
});

describe.each([ask, ask2])("a service's own Fastify routes (%#)", (send) => {
  const json = { "content-type": "application/json" };

  test("parse, validate, hook, log and fail as in any Fastify app", async () => {
    let closed = false;
    const app = await start(({ fastify }) => {
      fastify.addHook("onRequest", async (_request, reply) => void reply.header("x-hooked", "yes"));
      fastify.addHook("onClose", async () => {
        closed = true;
      });
      const schema = { body: { type: "object", required: ["n"] } };
      fastify.post("/things/:id", { schema }, async (request, reply) => {
        request.log.info("a thing");
        return reply.code(202).send({ ...request.body, ...request.params, ...request.query });
      });
      fastify.get("/missing", () => Promise.reject(new DomainError("not_found", "NO", "no")));
      fastify.get("/bug", () => Promise.reject(new Error("secret")));
      fastify.register(
        async (hooks) => {
          hooks.addContentTypeParser(
            "application/json",
            { parseAs: "buffer" },
            async (_, body) => body,
          );
          hooks.post("/paid", async ({ body }) =>
            createHmac("sha256", "k").update(body).digest("hex"),
          );
        },
        { prefix: "/hooks" },
      );
    });
    const { url } = app;

    const headers = { ...json, "x-request-id": "r-7" };
    expect(await send(url, "/things/a?q=1", { body: { n: 1 }, headers })).toMatchObject({
      status: 202,
      json: { n: 1, id: "a", q: "1" },
      headers: { "x-hooked": "yes", "x-request-id": "r-7" },
    });
    await expect
      .poll(() => app.logs.filter(({ request_id }) => request_id === "r-7"))
      .toMatchObject([{ msg: "a thing" }, { route: "/things/:id", status: 202 }]);
    expect((await send(url, "/things/a", { body: {}, headers: json })).json.code).toBe(
      "FST_ERR_VALIDATION",
    );
    expect(
      (await send(url, "/things/a", { body: "x", headers: { "content-type": "a/b" } })).status,
    ).toBe(415);
    expect((await send(url, "/hooks/paid", { body: "{ }", headers: json })).text).toBe(
      createHmac("sha256", "k").update("{ }").digest("hex"),
    );
    expect(await send(url, "/missing")).toMatchObject({ status: 404, json: { reason: "NO" } });
    expect((await send(url, "/bug")).json).toMatchObject({ message: "internal server error" });
    expect(await send(url, "/v1/say", { body: { text: "a" } })).toMatchObject({
      json: { text: "a" },
      headers: { "x-hooked": "yes" },
    });
    await app.stop();
    expect(closed).toBe(true);
  });
});

test("a cookie is set once, and a route's or hook's Vary is added to the port's", async () => {
  const { url } = await start(({ fastify }) => {
    fastify.addHook("onRequest", async (_request, reply) => {
      reply.header("set-cookie", "a=1").header("set-cookie", "b=2").header("vary", "Cookie");
    });
    fastify.get("/page", async () => "a page");
    fastify.get("/missing", () => Promise.reject(new DomainError("not_found", "NO", "no")));
  });
  for (const path of ["/page", "/missing", "/v1/spell/a"]) {
    const { headers } = await ask(url, path);
    expect(headers).toMatchObject({ "set-cookie": ["a=1", "b=2"], vary: "Origin, Cookie" });
  }
});

test("a service's own error handler and not-found handler are used", async () => {
  const { url } = await start(({ fastify }) => {
    fastify.setErrorHandler((error, _request, reply) => reply.code(418).send(error.message));
    fastify.setNotFoundHandler((_request, reply) => reply.code(404).send("lost"));
    fastify.get("/bug", () => Promise.reject(new Error("mine")));
  });
  expect(await ask(url, "/bug")).toMatchObject({ status: 418, text: "mine" });
  expect(await ask(url, "/nowhere")).toMatchObject({ status: 404, text: "lost" });
  expect((await ask(url, "/v1/say", { body: { text: "a" } })).json).toEqual({ text: "a" });
});

test.each(["SEARCH", "QUERY"])("the custom method %s is served like any other", async (method) => {
  const { url } = await start(({ fastify }) =>
    fastify.setNotFoundHandler((_request, reply) => reply.code(404).send("lost")),
  );
  expect((await ask(url, "/v1/say", { method, body: { text: "a" } })).json).toEqual({ text: "a" });
  expect((await ask(url, "/v1/say", { method })).json).toEqual({ text: "" });
  const headers = { origin: "http://localhost:3000", "access-control-request-method": method };
  const preflight = await ask(url, "/v1/say", { method: "OPTIONS", headers });
  expect(preflight.headers["access-control-allow-methods"]).toContain(method);
});

test.each([
  ["/*", "/any/page"],
  ["/:code", "/x7"],
  ["/v1/*", "/v1/other"],
  ["/v1/:kind/:id", "/v1/a/b"],
])("%s of the service's own hides neither the API nor the probes", async (pattern, path) => {
  const { url } = await start(({ fastify }) => {
    fastify.get(pattern, async () => "a page");
    fastify.get("/v1/spell/help", async () => "help");
  });
  expect((await ask(url, path)).text).toBe("a page");
  expect((await ask(url, path, { method: "HEAD" })).headers["content-length"]).toBe("6");
  expect((await ask(url, "/v1/spell/help")).text).toBe("help");
  expect((await ask(url, "/health")).text).toBe("OK");
  for (const method of ["GET", "HEAD"]) {
    const { headers } = await ask(url, "/v1/spell/ab", { method });
    expect(headers["content-type"]).toBe("text/event-stream");
  }
});

test("a plug-in's hook that answers for the API keeps the request's id", async () => {
  const { url } = await start(({ fastify }) =>
    fastify.addHook("onRequest", async ({ headers }, reply) => {
      if (headers["x-over"]) return reply.code(429).send("later");
    }),
  );
  const headers = { "x-over": "1", "x-request-id": "r-9" };
  expect(await ask(url, "/v1/say", { body: {}, headers })).toMatchObject({
    status: 429,
    headers: { "x-request-id": "r-9" },
  });
});

test("the errors of a service that imports its own copy of twotier keep their meaning", async () => {
  vi.resetModules();
  const copy = await import("../../../src/kit/core/errors.js");
  expect(copy.DomainError).not.toBe(DomainError);
  const { url } = await start(({ use }) =>
    use(() => Promise.reject(new copy.DomainError("not_found", "NO", "no"))),
  );
  expect(await ask(url, "/v1/say", { body: {} })).toMatchObject({ status: 404 });
  expect(new copy.StartupError("no")).toBeInstanceOf(StartupError);
  expect(new StartupError("no")).not.toBeInstanceOf(class extends StartupError {});
});

test("a Fastify route in the place of the API's stops the start", async () => {
  await expect(start(({ fastify }) => fastify.get("/v1/spell/:word", () => ""))).rejects.toThrow(
    "lab.v1.LabService/Spell collides with a Fastify route",
  );
});
