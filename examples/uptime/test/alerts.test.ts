import { once } from "node:events";
import { createServer, type RequestListener } from "node:http";
import type { AddressInfo } from "node:net";
import { json } from "node:stream/consumers";
import { startTest } from "twotier/testing";
import { expect, onTestFinished, test } from "vitest";
import definition from "../src/alerts/service.js";

/** Runs the alerts service and its webhook until the test ends. */
async function startAlerts(webhook: RequestListener, settings = {}) {
  const server = createServer(webhook).listen(0, "127.0.0.1");
  await once(server, "listening");
  onTestFinished(() => server.close().closeAllConnections());
  const WEBHOOK_URL = `http://127.0.0.1:${(server.address() as AddressInfo).port}/webhook`;
  const { client, stop } = await startTest(definition, { settings: { WEBHOOK_URL, ...settings } });
  onTestFinished(stop);
  return client;
}

// A job that fails with this code is retried.
const RETRIED = { code: "unavailable", reason: "WEBHOOK_FAILED" };

test("an alert is posted as JSON", async () => {
  const bodies: unknown[] = [];
  const alerts = await startAlerts(async (request, response) => {
    bodies.push(await json(request));
    response.writeHead(204).end();
  });
  await alerts.notify({ requestId: "a-1", name: 'Zoë\'s "shop"', changeTime: { seconds: 60n } });
  expect(bodies).toMatchObject([
    { request_id: "a-1", name: 'Zoë\'s "shop"', is_up: false, change_time: "1970-01-01T00:01:00Z" },
  ]);
});

test.each([302, 404, 500])("a webhook that answers %i has not taken the alert", async (status) => {
  const alerts = await startAlerts((request, response) =>
    response.writeHead(request.url === "/webhook" ? status : 200, { location: "/login" }).end(),
  );
  await expect(alerts.notify({})).rejects.toMatchObject(RETRIED);
});

test("a webhook that never answers times out", async () => {
  const alerts = await startAlerts(() => {}, { WEBHOOK_TIMEOUT_MS: "100" });
  await expect(alerts.notify({})).rejects.toMatchObject(RETRIED);
});
