import { spawnSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { afterAll, beforeAll, expect, test } from "vitest";
import { allClients, refusalOf } from "../../support/clients.js";
import { ask, ask2 } from "../../support/http.js";
import { type Stack, startStack } from "../../support/services.js";
import { findTool } from "../../support/tools.js";

const ALERTS = "deploy/prometheus/alerts.yml";
const promtool = findTool("promtool");
let stack: Stack;
let texts: Record<string, string>;

beforeAll(async () => {
  stack = await startStack();
  const clients = allClients(stack);
  await refusalOf(clients.gRPC.call("GetUser", { id: "SECRET" }));
  await refusalOf(clients["REST through the gateway"].call("GetUser", { id: "SECRET" }));
  await refusalOf(clients.REST.call("CallExternal", { url: "http://127.0.0.2/SECRET" }));
  await ask2(stack.user.url, "/SECRET", { method: "SECRET" });
  await ask2(stack.gateway.url, "/rpc/SECRET.v1.X/Y", { method: "POST" });
  const scrape = async (app: "user" | "caller" | "gateway") => [
    app,
    (await ask(stack[app].url, "/metrics")).text,
  ];
  texts = Object.fromEntries([
    await scrape("user"),
    await scrape("caller"),
    await scrape("gateway"),
  ]);
});
afterAll(() => stack.stop());

test("requests are counted and timed by route, on both tiers", () => {
  expect(texts.user).toContain(
    'twotier_requests_total{route="/user.v1.UserService/GetUser",method="POST",status="404",reason="USER_NOT_FOUND"} 2',
  );
  expect(texts.gateway).toContain(
    'twotier_request_duration_seconds_count{route="/api/v1/users/{id}",method="GET"} 1',
  );
  expect(texts.caller).toContain('twotier_call_refusals_total{reason="ADDRESS_NOT_ALLOWED"} 1');
  expect(texts.user).toMatch(/twotier_db_pool_connections{state="idle"} \d/);
});

test("no label holds a client's text", () => {
  expect(Object.values(texts).join()).not.toContain("SECRET");
});

test("every metric that an alert uses exists", () => {
  const used = readFileSync(ALERTS, "utf8").match(/\b(twotier|nodejs)_\w+/g) ?? [];
  expect(used.length).toBeGreaterThan(5);
  for (const name of used) expect(Object.values(texts).join()).toContain(`# TYPE ${name} `);
});

test.skipIf(promtool === undefined)("promtool accepts the metrics and the alert rules", () => {
  const check = (args: string[], input?: string) =>
    spawnSync(promtool as string, ["check", ...args], { input, encoding: "utf8" });
  for (const text of Object.values(texts))
    expect(check(["metrics"], text)).toMatchObject({ status: 0, stderr: "" });
  expect(check(["rules", ALERTS]).status).toBe(0);
});
