import { startTest } from "twotier/testing";
import { expect, onTestFinished, test } from "vitest";
import definition from "../src/service.js";

/** Runs the service on a new database until the test ends. */
async function start() {
  const service = await startTest(definition);
  onTestFinished(service.stop);
  return service;
}

test("create, get and list", async () => {
  const { client } = await start();
  const first = await client.create__Item__({ __itemKey__: { title: "First" } });
  const second = await client.create__Item__({ __itemKey__: { title: "Second" } });
  expect(await client.get__Item__({ id: first.id })).toEqual(first);

  const page = await client.list__Items__({ pageSize: 1 });
  expect(page.__itemsKey__).toEqual([first]);
  const rest = await client.list__Items__({ pageToken: page.nextPageToken });
  expect(rest).toMatchObject({ __itemsKey__: [second], nextPageToken: "" });
});

test("a create that is retried takes effect once", async () => {
  const ada = (await start()).as({ subject: "ada" });
  const request = { __itemKey__: { title: "Once" }, requestId: "request-1" };
  const created = await ada.create__Item__(request);
  expect(await ada.create__Item__(request)).toEqual(created);
  expect((await ada.list__Items__({})).__itemsKey__).toEqual([created]);
});

test("an update or a delete with an old etag is rejected", async () => {
  const { client } = await start();
  const { id, etag } = await client.create__Item__({ __itemKey__: { title: "First" } });
  const update = { __itemKey__: { id, etag, title: "Changed" } };
  const changed = await client.update__Item__(update);
  expect(changed.title).toBe("Changed");
  await expect(client.update__Item__(update)).rejects.toMatchObject({ code: "aborted" });
  await expect(client.delete__Item__({ id, etag })).rejects.toMatchObject({ code: "aborted" });

  await client.delete__Item__({ id, etag: changed.etag });
  await expect(client.get__Item__({ id })).rejects.toMatchObject({ code: "not_found" });
});

test("over REST, the proto's rules apply to the fields that are sent", async () => {
  const { url } = await start();
  const send = (method: string, path: string, body: object) =>
    fetch(`${url}/api/v1/__name__${path}`, { method, body: JSON.stringify(body) });
  expect((await send("POST", "", { title: "" })).status).toBe(400);
  expect((await send("POST", "", { title: "First" })).status).toBe(201);
  expect((await send("PATCH", "/1", { title: "" })).status).toBe(400);
  expect(await (await send("PATCH", "/1", {})).json()).toMatchObject({ title: "First" });
});
