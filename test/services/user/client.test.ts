import { randomUUID } from "node:crypto";
import { create } from "@bufbuild/protobuf";
import fc from "fast-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { CallerService } from "../../../src/gen/caller/v1/caller_pb.js";
import { GetUserResponseSchema, UserService } from "../../../src/gen/user/v1/user_pb.js";
import { createAuth } from "../../../src/kit/core/auth.js";
import { DomainError, defineService, RequestContext } from "../../../src/kit/index.js";
import { startTest } from "../../../src/testing/index.js";

const userOf = (id) => ({ id, username: `name of ${id}` });
const exists = (id) => /^usr_[1-5]$/.test(id);
const contextOf = (id, fields = {}) => Object.assign(new RequestContext(id), fields);
const person = (subject) => createAuth({ principal: `jwt:${subject}`, issuer: "i", subject });

/** Returns the client that a service gets, and the server at its other end. */
async function start(changes = {}) {
  const server = {
    getUser: vi.fn(async ({ id }) => {
      if (exists(id)) return { user: userOf(id) };
      throw new DomainError("not_found", "USER_NOT_FOUND", `no ${id}`);
    }),
    batchGetUsers: vi.fn(async ({ ids }) => ({ users: ids.filter(exists).map(userOf) })),
    ...changes,
  };
  const clients = [];
  const definition = defineService({
    name: "lab",
    service: CallerService,
    create({ client }) {
      clients.push(client(UserService));
      return Object.fromEntries(CallerService.methods.map(({ localName }) => [localName, vi.fn()]));
    },
  });
  const running = await startTest(definition, { fakes: [{ service: UserService, api: server }] });
  onTestFinished(running.stop);
  const [users] = clients;
  const get = (id, context = contextOf("r")) => users.getUser({ id }, context);
  return { server, get, getTwo: () => Promise.all([get("usr_1"), get("usr_2")]) };
}

test("every read gets the reply or the error that it would get alone", async () => {
  const { server, get } = await start();
  const ids = fc.constantFrom("usr_1", "usr_2", "usr_5", "usr_9", "usr_01", "", "x".repeat(999));
  await fc.assert(
    fc.asyncProperty(fc.array(ids, { maxLength: 120, size: "max" }), async (asked) => {
      const replies = await Promise.all(asked.map((id) => get(id).catch((e) => e.message)));
      const alone = (id) => create(GetUserResponseSchema, { user: userOf(id) });
      expect(replies).toStrictEqual(asked.map((id) => (exists(id) ? alone(id) : `no ${id}`)));
      const users = replies.flatMap(({ user }) => user ?? []);
      expect(new Set(users).size).toBe(users.length);
    }),
    { seed: 24, numRuns: 20 },
  );
  expect(server.batchGetUsers).toHaveBeenCalled();
});

test("only one caller's reads share a call, which has their ids and their latest deadline", async () => {
  const { server, get } = await start();
  const [ada, deadline] = [person("ada"), Date.now() + 10_000];
  await Promise.all([
    get("usr_1", contextOf("a1", { auth: ada, deadline: deadline - 5000 })),
    get("usr_2", contextOf("b1", { auth: person("bob") })),
    get("usr_3", contextOf("a2", { auth: ada, deadline })),
    get("usr_4", contextOf("k1", { principal: "key:7" })),
    get("usr_5", contextOf("k2", { principal: "key:7" })),
  ]);
  const batches = server.batchGetUsers.mock.calls.toSorted(([a], [b]) => (a.ids > b.ids ? 1 : -1));
  expect(batches).toMatchObject([
    [{ ids: ["usr_1", "usr_3"] }, { auth: { subject: "ada" }, joinedRequestIds: "a1,a2" }],
    [{ ids: ["usr_4", "usr_5"] }, { principal: "key:7", joinedRequestIds: "k1,k2" }],
  ]);
  expect(Math.abs(batches[0][1].deadline - deadline)).toBeLessThan(2500);
  expect(server.getUser.mock.calls).toMatchObject([
    [{ id: "usr_2" }, { auth: { subject: "bob" }, requestId: "b1" }],
  ]);
});

test("a read that is cancelled or out of time fails without waiting, and the others go on", async () => {
  const gate = new EventTarget();
  const opened = new Promise((resolve) => gate.addEventListener("open", resolve));
  const { server, get } = await start({
    getUser: () => new Promise(() => {}),
    batchGetUsers: vi.fn(({ ids }) => opened.then(() => ({ users: ids.map(userOf) }))),
  });
  const leaving = contextOf("leaving");
  const [patient, ...impatient] = [
    get("usr_1"),
    get("usr_2", leaving).catch((error) => error.code),
    get("usr_3", contextOf("soon", { deadline: Date.now() + 100 })).catch((error) => error.code),
    get("usr_4", contextOf("past", { deadline: Date.now() - 1 })).catch((error) => error.code),
  ];
  await expect.poll(() => server.batchGetUsers).toHaveBeenCalledOnce();
  leaving.cancel(new DomainError("canceled", "CANCELED", "left"));
  const late = "deadline_exceeded";
  expect(await Promise.all(impatient)).toEqual(["canceled", late, late]);
  gate.dispatchEvent(new Event("open"));
  expect(await patient).toMatchObject({ user: userOf("usr_1") });
});

test("a batch is cancelled with the last of its requests, and is not sent if all have left", async () => {
  const { server, get } = await start({ batchGetUsers: vi.fn(() => new Promise(() => {})) });
  const contexts = [contextOf("a"), contextOf("b")];
  const readAll = () => Promise.all(contexts.map((one) => get("usr_1", one).catch((e) => e.code)));
  const codes = readAll();
  await expect.poll(() => server.batchGetUsers).toHaveBeenCalledOnce();
  for (const context of contexts) context.cancel(new DomainError("canceled", "CANCELED", "left"));
  expect(await codes).toEqual(["canceled", "canceled"]);
  await expect.poll(() => server.batchGetUsers.mock.calls[0][1].cancellation).toBeDefined();

  expect(await readAll()).toEqual(["canceled", "canceled"]);
  await new Promise(setImmediate);
  await get("usr_1");
  expect(server.batchGetUsers).toHaveBeenCalledOnce();
});

test("a request's id is sent once, and reads go alone if their ids need too long a header", async () => {
  const { server, get } = await start();
  const contexts = Array.from({ length: 100 }, (_, n) => contextOf(`${n}`.padEnd(128, "x")));
  await Promise.all(contexts.map(() => get("usr_1", contexts[0])));
  await Promise.all(contexts.map((context) => get("usr_1", context)));
  const sent = server.batchGetUsers.mock.calls.map(([, context]) => context.joinedRequestIds);
  expect(sent).toEqual([contexts[0].requestId]);
  expect(server.getUser).toHaveBeenCalledTimes(100);
});

test("100 requests with the usual ids share one call", async () => {
  const { server, get } = await start();
  await Promise.all(Array.from({ length: 100 }, () => get("usr_1", contextOf(randomUUID()))));
  expect(server.batchGetUsers).toHaveBeenCalledOnce();
  expect(server.getUser).not.toHaveBeenCalled();
});

test.each([
  ["unimplemented", 1],
  ["permission_denied", 2],
])("after a batch is %s, its reads go alone", async (code, batches) => {
  const batchGetUsers = vi.fn(() => Promise.reject(new DomainError(code, "NO", "no batches")));
  const { getTwo } = await start({ batchGetUsers });
  for (let round = 0; round < 2; round++)
    expect(await getTwo()).toMatchObject([{ user: userOf("usr_1") }, { user: userOf("usr_2") }]);
  expect(batchGetUsers).toHaveBeenCalledTimes(batches);
});

test("reads are not sent again to a service that is unavailable", async () => {
  const { server, getTwo } = await start({
    batchGetUsers: () => Promise.reject(new DomainError("unavailable", "DOWN", "down")),
  });
  await expect(getTwo()).rejects.toMatchObject({ code: "unavailable", reason: "DOWN" });
  expect(server.getUser).not.toHaveBeenCalled();
});
