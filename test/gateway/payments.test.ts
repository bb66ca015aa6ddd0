import { spawn } from "node:child_process";
import { once } from "node:events";
import { afterAll, beforeAll, expect, test } from "vitest";
import { ask, eventsOf } from "../support/http.js";
import { openGateways } from "./backends/gateways.js";

const gateways = openGateways();
const ledger = spawn(process.execPath, ["examples/payments/src/server.js"], {
  env: { PATH: process.env.PATH, PORT: "0" },
  stdio: ["ignore", "pipe", "inherit"],
});
const banner = Promise.race([once(ledger.stdout, "data"), once(ledger, "exit")]).then(String);
let url: string;
beforeAll(async () => {
  url = /http:\S+\d/.exec(await banner)?.[0] ?? "";
});
afterAll(() => void ledger.kill("SIGKILL"));

test("the example ledger, on plain grpc-js, is served by reflection alone", async () => {
  expect(await banner).toContain("moves no money");
  const gateway = await gateways.start({ BACKEND_URLS: url });
  await gateway.untilServed("payments.v1.PaymentService");
  const watching = await fetch(`${gateway.url}/api/v1/payments:watch`, { headers: gateway.auth });
  const events = eventsOf(watching);

  const body = { order_id: "ord_1", amount_cents: "9007199254740993", currency: "EUR" };
  const record = (changes = {}) =>
    gateway.send("/api/v1/payments", { ...body, ...changes }, { "idempotency-key": "k" });
  const { json: payment } = await record();
  expect(payment).toMatchObject({ ...body, state: "PAYMENT_STATE_RECORDED" });
  expect((await record()).json).toEqual(payment);
  expect((await record({ currency: "USD" })).status).toBe(409);
  expect(await record({ amount_cents: 0 })).toMatchObject({
    status: 400,
    json: { reason: "INVALID_ARGUMENT", message: "amount_cents must be above 0" },
  });
  expect((await gateway.send("/api/v1/payments/pay_0")).status).toBe(404);

  const refunded = { ...payment, state: "PAYMENT_STATE_REFUNDED" };
  expect((await gateway.send(`/api/v1/payments/${payment.id}:refund`, {})).json).toEqual(refunded);
  expect((await gateway.send("/api/v1/payments?order_id=ord_1")).json.payments).toEqual([refunded]);
  expect([(await events.next()).value?.data, (await events.next()).value?.data]).toEqual([
    payment,
    refunded,
  ]);
  await events.return();

  const { paths } = (await ask(gateway.url, "/openapi.json")).json;
  expect(paths["/api/v1/payments"].post).toMatchObject({
    description: expect.stringContaining("Records a payment"),
    security: [{ bearer: ["payments:write"] }],
  });
});
