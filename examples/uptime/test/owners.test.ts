import { EventType } from "twotier/client";
import { DomainError } from "twotier/server";
import { expect, test } from "vitest";
import { blog, shop, startMonitors } from "./start.js";

// The feed is followed in the background.
const POLL = { timeout: 30_000 };

async function startWithTwoOwners() {
  const service = await startMonitors();
  await service.ada.createMonitor({ monitor: shop });
  await service.bo.createMonitor({ monitor: blog });
  return service;
}

test("a deleted user's monitors are deleted", async () => {
  const { users, all } = await startWithTwoOwners();
  users.publish(EventType.UPDATED, "bo");
  users.publish(EventType.DELETED, "ada");
  await expect.poll(all, POLL).toMatchObject([blog]);
});

test("they are deleted after a gap in the feed", async () => {
  const { users, runJobs, all } = await startWithTwoOwners();
  await runJobs();
  users.ids.delete("ada");
  users.expireTokens();
  await expect.poll(() => runJobs().then(all), POLL).toMatchObject([blog]);
});

test("a monitor that was created while its owner was being deleted is deleted", async () => {
  const { users, runJobs, all } = await startWithTwoOwners();
  users.ids.delete("ada");
  await runJobs();
  expect(await all()).toMatchObject([blog]);
});

test("nothing is deleted while the user service is down", async () => {
  const { users, runJobs, all } = await startWithTwoOwners();
  users.api.getUser.mockRejectedValue(new DomainError("unavailable", "UNAVAILABLE", "down"));
  expect((await runJobs()).filter(({ error }) => error)).toHaveLength(2);
  expect(await all()).toHaveLength(2);
});
