import { randomUUID } from "node:crypto";
import { expect, test } from "vitest";
import { blog, shop, startMonitors } from "./start.js";

test("a person creates, lists, changes and deletes their monitors", async () => {
  const { ada } = await startMonitors();
  const request = { monitor: shop, requestId: "request-1" };
  const { id } = await ada.createMonitor(request);
  expect(await ada.createMonitor(request)).toMatchObject({ ...shop, id, ownerId: "ada" });
  await ada.createMonitor({ monitor: blog });
  const first = await ada.listMonitors({ pageSize: 1 });
  const second = await ada.listMonitors({ pageSize: 1, pageToken: first.nextPageToken });
  const names = [...first.monitors, ...second.monitors].map(({ name }) => name);
  expect([names.sort(), second.nextPageToken]).toEqual([["Blog", "Shop"], ""]);

  const monitor = { id, name: "Store", ownerId: "bo" };
  const changed = await ada.updateMonitor({ monitor, updateMask: { paths: ["name", "owner_id"] } });
  expect(changed).toMatchObject({ name: "Store", url: shop.url, ownerId: "ada" });
  expect((await ada.listMonitors({})).monitors).toContainEqual(changed);

  await ada.deleteMonitor({ id });
  expect((await ada.listMonitors({})).monitors).toMatchObject([blog]);
});

test("someone else's monitor looks like one that does not exist, except to an admin", async () => {
  const { ada, bo, as, all } = await startMonitors();
  const adas = await ada.createMonitor({ monitor: shop, requestId: "same" });
  const bos = await bo.createMonitor({ monitor: { ...shop, ownerId: "ada" }, requestId: "same" });
  expect((await bo.listMonitors({})).monitors).toEqual([bos]);
  expect((await ada.listMonitors({})).monitors).toEqual([adas]);

  const refusal = { code: "not_found", reason: "MONITOR_NOT_FOUND", message: "no such monitor" };
  // An admin reads everyone's monitors, but changes only their own.
  for (const person of [bo, as({ subject: "bo", scopes: ["monitors:admin"] })]) {
    for (const id of [adas.id, randomUUID()]) {
      const update = person.updateMonitor({ monitor: { ...blog, id } });
      await expect(update).rejects.toMatchObject(refusal);
      await expect(person.deleteMonitor({ id })).rejects.toMatchObject(refusal);
    }
  }
  expect(await all()).toEqual(expect.arrayContaining([adas, bos]));
});

test("a caller who has not signed up can do nothing", async () => {
  const { client, as } = await startMonitors();
  const refusal = { reason: "USER_NOT_FOUND" };
  for (const stranger of [client, as({ subject: "cy" })]) {
    await expect(stranger.listMonitors({})).rejects.toMatchObject(refusal);
    await expect(stranger.createMonitor({ monitor: shop })).rejects.toMatchObject(refusal);
  }
});

test("bad input is rejected with the name of its field", async () => {
  const { ada } = await startMonitors();
  const problemIn = (field: string) => ({ code: "invalid_argument", details: [{ field }] });
  for (const url of ["ftp://127.0.0.1/", "http://ada:secret@127.0.0.1/", "http://127.0.0.1/a b"]) {
    const create = ada.createMonitor({ monitor: { ...shop, url } });
    await expect(create).rejects.toMatchObject(problemIn("monitor.url"));
  }
  for (const name of ["", "a\0b"]) {
    const create = ada.createMonitor({ monitor: { ...shop, name } });
    await expect(create).rejects.toMatchObject(problemIn("monitor.name"));
  }
  const update = ada.updateMonitor({ monitor: { ...shop, id: "1" } });
  await expect(update).rejects.toMatchObject(problemIn("monitor.id"));
  await expect(ada.deleteMonitor({ id: "1" })).rejects.toMatchObject(problemIn("id"));
});
