import { Validator } from "@seriousme/openapi-schema-validator";
import { Ajv2020 } from "ajv/dist/2020.js";
import { afterAll, beforeAll, expect, test } from "vitest";
import { ask, eventsOf } from "../../support/http.js";
import { startIssuer } from "../../support/issuer.js";
import { type Stack, startStack } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

let stack: Stack;
let issuer: Awaited<ReturnType<typeof startIssuer>>;
beforeAll(async () => {
  issuer = await startIssuer();
  stack = await startStack(issuer.env);
});
afterAll(async () => {
  await stack.stop();
  await issuer.stop();
});

test.each(["user", "caller", "gateway"] as const)(
  "the %s's document is valid OpenAPI 3.1",
  async (app) => {
    const validator = new Validator();
    expect(await validator.validate((await ask(stack[app].url, "/openapi.json")).json)).toEqual({
      valid: true,
    });
    expect(validator.version).toBe("3.1");
  },
);

test("the committed openapi.json is the gateway's; `npm test -- -u` renews it", async () => {
  await expect((await ask(stack.gateway.url, "/openapi.json")).text).toMatchFileSnapshot(
    "../../../openapi.json",
  );
});

test("real replies of every operation match the document, driven by its own examples", async () => {
  const validator = new Validator();
  await validator.validate((await ask(stack.gateway.url, "/openapi.json")).json);
  const { paths } = validator.resolveRefs();
  const untried = new Set(
    Object.values(paths).flatMap((item) =>
      Object.values(item).map(({ operationId }) => operationId),
    ),
  );
  // Closed, so that a field which the document lacks is noticed too.
  const closed = (schema: object) =>
    JSON.parse(JSON.stringify(schema), (_key, value) =>
      value?.type === "object" ? { ...value, additionalProperties: false } : value,
    );
  function expectMatch(schema: object, value: unknown) {
    const ajv = new Ajv2020({ validateFormats: false });
    expect(ajv.validate(closed(schema), value), ajv.errorsText()).toBe(true);
  }

  async function check(
    status: number,
    line: string,
    { id = "", query = "", body, headers = stack.auth } = {},
  ) {
    const [method, template] = line.split(" ");
    const operation = paths[`/api/v1/${template}`][method.toLowerCase()];
    body ??= Object.values(operation.requestBody?.content ?? {})[0]?.example;
    const reply = await ask(stack.gateway.url, `/api/v1/${template.replace("{id}", id)}${query}`, {
      method,
      body,
      headers,
    });
    expect(reply.status, line).toBe(status);
    const documented = operation.responses[status];
    if (documented.content) expectMatch(documented.content["application/json"].schema, reply.json);
    else expect(reply.text).toBe("");
    if (status < 400) {
      for (const name of Object.keys(documented.headers))
        if (name !== "Link") expect(reply.headers).toHaveProperty(name.toLowerCase());
      untried.delete(operation.operationId);
    }
    return reply.json;
  }

  const { id, etag } = await check(201, "POST users");
  await check(409, "POST users");
  await check(400, "POST users", { body: {} });
  await check(401, "GET users", { headers: {} });
  await check(304, "GET users/{id}", {
    id,
    headers: { ...stack.auth, "if-none-match": `"${etag}"` },
  });
  await check(412, "PUT users/{id}", { id, headers: { ...stack.auth, "if-match": '"old"' } });
  for (const method of ["GET", "PUT", "PATCH"]) await check(200, `${method} users/{id}`, { id });
  await check(200, "GET users");
  await check(200, "GET users/batch", { query: `?ids=${id},x` });
  await check(204, "DELETE users/{id}", { id });
  await check(404, "GET users/{id}", { id });
  const person = { headers: await issuer.bearer({ sub: "ada", scope: "users:self" }) };
  await check(404, "GET users/me", person);
  for (const status of [201, 200]) await check(status, "POST users/me", person);
  for (const method of ["GET", "PATCH"]) await check(200, `${method} users/me`, person);
  await check(204, "DELETE users/me", person);
  await check(502, "POST calls", { body: { url: "http://127.0.0.1:1/" } });
  const { call_id } = await check(200, "POST calls", { body: { url: `${stack.user.url}/health` } });
  await eventually(() => check(200, "GET calls/{id}", { id: call_id }));
  expect((await check(200, "GET calls")).calls).toHaveLength(2);
  expect((await check(200, "GET calls/summary")).total).toMatchObject({ calls: 2, failures: 1 });

  const watch = paths["/api/v1/users/events"].get;
  for await (const { id, data } of eventsOf(
    await fetch(`${stack.gateway.url}/api/v1/users/events`, { headers: stack.auth }),
  )) {
    expectMatch(watch.responses[200].content["text/event-stream"].schema.contentSchema, data);
    expect(id).toBe(data.resume_token);
    untried.delete(watch.operationId);
    break;
  }
  expect([...untried]).toEqual([]);
});
