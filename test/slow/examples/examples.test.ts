import { execFileSync, spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { beforeAll, expect, onTestFinished, test } from "vitest";
import { databaseUrl, startUp, testFolder } from "../../local/stack.js";
import { createTestDatabase, queryOn } from "../../support/database.js";
import { type Ask, ask } from "../../support/http.js";
import { CLI, freePort } from "../../support/process.js";
import { createKey, startApp, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

beforeAll(
  () => void execFileSync(process.execPath, ["scripts/build-examples.mjs"], { stdio: "inherit" }),
);

const ORDER = {
  user_id: "usr_1",
  currency: "EUR",
  items: [
    { sku: "TEA", quantity: 2, unitPriceCents: 1299 },
    { sku: "ISLAND", quantity: 1, unit_price_cents: "9007199254740993" },
  ],
  labels: { Gift_Note: "é" },
  deliver_after: "2027-01-01T01:00:00+01:00",
};

/** `up` with both examples, and a way to send requests through its gateway. */
async function startShop(env = {}) {
  const dataDir = testFolder();
  const added = ["--with", "examples/orders", "--with", "examples/greeter/dist/service.js"];
  const up = await startUp({ dataDir, env, command: [process.execPath, CLI, "up", ...added] });
  const authorization = `Bearer ${readFileSync(join(dataDir, "api-key"), "utf8").trim()}`;
  const send = (path: string, options: Ask = {}) =>
    ask(up.gateway, path, { ...options, headers: { authorization, ...options.headers } });
  await send("/api/v1/users", {
    body: { username: "ada", email: "a@x", full_name: "Ada O'Byron" },
  });
  return { ...up, send, query: queryOn(databaseUrl(dataDir)) };
}

test("orders are placed once, listed, paid in the ledger and cancelled; the greeter greets", async () => {
  const PORT = `${await freePort()}`;
  const ledger = spawn(process.execPath, ["examples/payments/src/server.js"], {
    env: { PORT },
    stdio: "ignore",
  });
  onTestFinished(() => void ledger.kill("SIGKILL"));
  const url = `http://127.0.0.1:${PORT}`;
  const { send, query, user } = await startShop({ PAYMENT_SERVICE_URL: url, BACKEND_URLS: url });

  const place = (body: object, key = "") =>
    send("/api/v1/orders", { body, headers: { "idempotency-key": key } });
  const twins = await Promise.all([place(ORDER, "k"), place(ORDER, "k")]);
  const order = twins[0].json;
  expect(twins.map(({ status, headers }) => [status, headers.location])).toEqual(
    Array(2).fill([201, `/api/v1/orders/${order.id}`]),
  );
  expect(order).toMatchObject({
    total_cents: "9007199254743591",
    status: "ORDER_STATUS_OPEN",
    labels: ORDER.labels,
    deliver_after: "2027-01-01T00:00:00Z",
  });
  for (const [reply, field] of [
    [await place({ ...ORDER, currency: "USD" }, "k"), "request_id"],
    [await place({ ...ORDER, user_id: "usr_9" }), "order.user_id"],
    [await place({ ...ORDER, items: [{ sku: "A" }] }), "order.items[0].quantity"],
    [await place({ ...ORDER, labels: { a: "\0" } }), 'order.labels["a"]'],
    [await place({ ...ORDER, items: [{ ...ORDER.items[1], quantity: 2000 }] }), "order.items"],
  ] as const)
    expect([reply.status, reply.json.details[0].field]).toEqual([400, field]);

  // A fetched order can be sent back.
  const second = (await place(order)).json;
  const page = await send("/api/v1/customers/usr_1/orders?page_size=1&status=open");
  const next = await send(/<(.*)>/.exec(`${page.headers.link}`)[1]);
  expect([page.json.orders, next.json]).toEqual([
    [order],
    { orders: [second], next_page_token: "" },
  ]);

  const act = (verb: string, headers = {}) =>
    send(`/api/v1/orders/${order.id}:${verb}`, { method: "POST", headers });
  const paid = (await act("pay")).json;
  expect([paid.status, (await act("pay")).json]).toEqual(["ORDER_STATUS_PAID", paid]);
  const payment = async () => (await send(`/api/v1/payments/${paid.payment_id}`)).json;
  await expect.poll(payment).toMatchObject({ order_id: order.id, amount_cents: order.total_cents });
  expect((await act("cancel", { "if-match": `"${order.etag}"` })).status).toBe(412);
  expect((await act("cancel")).json.status).toBe("ORDER_STATUS_CANCELLED");
  expect(JSON.stringify(await payment())).toMatch(/REFUNDED/);
  expect(await act("cancel")).toMatchObject({ status: 400, json: { reason: "ALREADY_CANCELLED" } });
  expect((await act("refund")).status).toBe(404);

  const greet = (body: object) => send("/greetings", { body });
  const request = { user_id: "usr_1", url: `${user}/health` };
  const { call_id, ...greeting } = (await greet(request)).json;
  expect(greeting).toEqual({ message: "Hello, Ada O'Byron!", status_code: 200 });
  expect(await query("SELECT call_id FROM greetings")).toEqual([{ call_id }]);
  await expect
    .poll(() => query("SELECT 1 FROM call_logs WHERE id = $1", [call_id]))
    .toHaveLength(1);
  expect(await greet({ ...request, user_id: "usr_0" })).toMatchObject({
    status: 404,
    json: { reason: "USER_NOT_FOUND" },
  });
  expect((await greet({ ...request, url: "nonsense" })).status).toBe(400);
  await query("DROP TABLE greetings");
  expect((await greet(request)).status).toBe(500);
});

test("while the user service is down, creates fail and order reads go on", async () => {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const env = { DATABASE_URL: database.url };
  const user = await startApp("user", env);
  onTestFinished(user.stop);
  const PORT = `${await freePort()}`;
  const orders = spawn(process.execPath, [CLI, "serve", "examples/orders"], {
    env: { ...env, PORT, USER_SERVICE_URL: user.url },
    stdio: "ignore",
  });
  onTestFinished(() => void orders.kill("SIGKILL"));
  await untilHealthy(user, { url: `http://127.0.0.1:${PORT}` });
  const gateway = await startApp("gateway", { ...env, BACKEND_URLS: `http://127.0.0.1:${PORT}` });
  onTestFinished(gateway.stop);
  const headers = { authorization: `Bearer ${await createKey(database.url)}` };
  const place = async () =>
    (await ask(gateway.url, "/api/v1/orders", { body: ORDER, headers })).status;

  await ask(user.url, "/api/v1/users", { body: { username: "ada", email: "a@x" } });
  await eventually(async () => (await place()) === 201);
  await user.stop();
  for (let attempt = 0; attempt < 8; attempt++) expect(await place()).toBe(503);
  expect((await ask(gateway.url, "/api/v1/orders/ord_1", { headers })).status).toBe(200);
});
