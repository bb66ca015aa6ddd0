import { DomainError } from "twotier/server";
import { expect, test } from "vitest";
import { Status } from "../src/gen/monitors/v1/monitors_pb.js";
import { blog, shop, startMonitors } from "./start.js";

test("a tick checks each monitor once, even if its job is repeated", async () => {
  const { ada, bo, client, callExternal, runJobs } = await startMonitors();
  await ada.createMonitor({ monitor: shop });
  await bo.createMonitor({ monitor: blog });
  for (const requestId of ["tick-1", "tick-1"]) {
    await client.checkAll({ requestId });
    await runJobs();
  }
  expect(callExternal.mock.calls.map(([{ url }]) => url).sort()).toEqual([blog.url, shop.url]);
});

test("checks that overlap send one alert", async () => {
  const { ada, client, callExternal, notify, runJobs } = await startMonitors();
  const { id } = await ada.createMonitor({ monitor: shop });
  callExternal.mockResolvedValue({ statusCode: 500 });
  await Promise.all(Array.from({ length: 8 }, () => client.check({ id })));
  await runJobs();
  expect(notify).toHaveBeenCalledOnce();
});

test("a URL that cannot be fetched is down", async () => {
  const { ada, callExternal, tick, all } = await startMonitors();
  await ada.createMonitor({ monitor: shop });
  for (const [code, reason] of [
    ["unavailable", "TARGET_UNREACHABLE"],
    ["deadline_exceeded", "TARGET_TIMEOUT"],
    ["resource_exhausted", "TARGET_BODY_TOO_LARGE"],
    ["permission_denied", "ADDRESS_NOT_ALLOWED"],
  ] as const) {
    callExternal.mockRejectedValue(new DomainError(code, reason, "the call failed"));
    await tick();
    expect(await all()).toMatchObject([{ status: Status.DOWN, detail: reason }]);
  }
});

test("a caller that is down or throttling changes nothing, and the check is retried", async () => {
  const { ada, callExternal, notify, tick, runJobs, all } = await startMonitors();
  const monitor = await ada.createMonitor({ monitor: shop });
  for (const [code, reason] of [
    ["unavailable", "UNAVAILABLE"],
    ["resource_exhausted", "HOST_THROTTLED"],
    ["resource_exhausted", "TOO_MANY_CALLS"],
  ] as const) {
    callExternal.mockRejectedValue(new DomainError(code, reason, "try again"));
    await tick();
    expect(await all()).toEqual([monitor]);
  }

  callExternal.mockClear().mockResolvedValue({ statusCode: 200 });
  await runJobs({ aheadMs: 60_000 });
  expect(await all()).toMatchObject([{ status: Status.UP }]);
  expect(callExternal).toHaveBeenCalledOnce();
  expect(notify).not.toHaveBeenCalled();
});

test("a result is dropped if the URL changed during the check", async () => {
  const { ada, callExternal, tick, all } = await startMonitors();
  const { id } = await ada.createMonitor({ monitor: shop });
  callExternal.mockImplementation(async () => {
    await ada.updateMonitor({ monitor: { ...blog, id } });
    return { statusCode: 500 };
  });
  await tick();
  expect(await all()).toMatchObject([{ ...blog, status: Status.UNSPECIFIED }]);
});

test("an alert that fails is sent again with the same id", async () => {
  const { ada, callExternal, notify, tick, runJobs } = await startMonitors();
  await ada.createMonitor({ monitor: shop });
  callExternal.mockResolvedValue({ statusCode: 404 });
  notify.mockRejectedValue(new DomainError("unavailable", "WEBHOOK_FAILED", "the webhook failed"));
  await tick();
  const [[failed]] = notify.mock.calls;
  expect(failed.requestId).not.toBe("");

  notify.mockClear().mockResolvedValue({});
  await runJobs({ aheadMs: 60_000 });
  expect(notify.mock.calls.map(([alert]) => alert)).toEqual([failed]);
});
