import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { allClients, type Client, clientNames, Refusal } from "../../../support/clients.js";
import { type Stack, startStack } from "../../../support/services.js";

let stack: Stack;
let clients: Record<string, Client>;
beforeAll(async () => {
  stack = await startStack();
  clients = allClients(stack);
});
afterAll(() => stack.stop());

// Spellings in one row are the same name, so the model needs no folding of its own.
const NAMES = [
  ["ada", "ADA", "a\u200bda"],
  ["z\u00f6e", "ZO\u0308E"],
  ["straße", "STRASSE"],
  ["李"],
  ["bob", "ｂｏｂ"],
];
const name = fc.constantFrom(...NAMES.flat());
const same = (one: string, other: string) =>
  NAMES.some((row) =>
    [one, other].every((text) =>
      row.some((spelling) => spelling.normalize() === text.split("@")[0].normalize()),
    ),
  );

const step = fc.record({
  via: fc.constantFrom(...clientNames),
  kind: fc.constantFrom("create", "create", "update", "clear", "delete", "get", "find", "batch"),
  username: name,
  email: name.map((text) => `${text}@x`),
  full_name: fc.constantFrom("", "One", "Two"),
  pick: fc.nat(5),
  etag: fc.constantFrom("none", "latest", "first"),
});

test("random operations over mixed transports agree with a model, and the feed with their history", async () => {
  await fc.assert(
    fc.asyncProperty(fc.array(step, { minLength: 20, maxLength: 40 }), async (steps) => {
      await stack.database.query("DELETE FROM users");
      const stop = new AbortController();
      const feed = clients[steps[0].via].watch("", stop.signal)[Symbol.asyncIterator]();
      await feed.next();
      const users = new Map();
      const etags = new Map<string, string[]>();
      const history: string[] = [];

      for (const { via, kind, pick, etag: which, ...texts } of steps) {
        const call = (rpc: string, request: object) =>
          clients[via]
            .call(rpc, request)
            .catch((error) => (error instanceof Refusal ? error.reason : Promise.reject(error)));
        const id = [...etags.keys()][pick % (etags.size || 1)] ?? "usr_999999";
        const old = users.get(id);
        const etag = which === "none" ? "" : (etags.get(id)?.at(which === "first" ? 0 : -1) ?? "");
        const blocked =
          old === undefined
            ? "USER_NOT_FOUND"
            : etag && etag !== old.etag
              ? "ETAG_MISMATCH"
              : undefined;
        const clash = (self?: string) =>
          [...users.values()].some(
            (user) =>
              user.id !== self &&
              (same(user.username, texts.username) || same(user.email, texts.email)),
          )
            ? "USER_EXISTS"
            : undefined;
        const stored = { username: texts.username.normalize(), email: texts.email.normalize() };

        async function write(
          rpc: string,
          request: object,
          refusal: string | undefined,
          expected: object,
        ) {
          const reply = await call(rpc, request);
          if (refusal !== undefined) return expect(reply).toBe(refusal);
          const { user } = reply;
          expect(user).toMatchObject(expected);
          expect(etags.has(user.id)).toBe(rpc === "UpdateUser");
          expect(etags.get(user.id) ?? []).not.toContain(user.etag);
          users.set(user.id, user);
          etags.set(user.id, [...(etags.get(user.id) ?? []), user.etag]);
          history.push(`${rpc === "UpdateUser" ? "updated" : "created"} ${user.id}`);
        }

        if (kind === "create") await write("CreateUser", texts, clash(), { ...texts, ...stored });
        if (kind === "update")
          await write("UpdateUser", { id, etag, ...texts }, blocked ?? clash(id), {
            id,
            ...stored,
            full_name: texts.full_name || old?.full_name,
          });
        if (kind === "clear")
          await write("UpdateUser", { id, etag, update_mask: "fullName" }, blocked, {
            id,
            username: old?.username,
            full_name: "",
          });
        if (kind === "delete") {
          expect(await call("DeleteUser", { id, etag })).toEqual(blocked ?? { success: true });
          if (blocked === undefined && users.delete(id)) history.push(`deleted ${id}`);
        }
        if (kind === "get")
          expect(await call("GetUser", { id })).toEqual(old ? { user: old } : "USER_NOT_FOUND");
        if (kind === "find")
          expect((await call("ListUsers", { email: texts.email })).users).toEqual(
            [...users.values()].filter((user) => same(user.email, texts.email)),
          );
        if (kind === "batch") {
          const ids = [...etags.keys()];
          expect(await call("BatchGetUsers", { ids })).toEqual({
            users: [...users.values()],
            missing_ids: ids.filter((one) => !users.has(one)),
          });
        }
      }

      expect((await clients.REST.call("ListUsers")).users).toEqual([...users.values()]);
      for (const expected of history) {
        const { type, user_id } = (await feed.next()).value;
        expect(`${type} ${user_id}`).toBe(expected);
      }
      stop.abort();
    }),
    { seed: 5150, numRuns: 15 },
  );
});

test("a walk during writes sees each surviving user once, in order", async () => {
  const { call } = clients.gRPC;
  let serial = 0;
  const create = async () =>
    (await call("CreateUser", { username: `w${++serial}`, email: `w${serial}@x` })).user.id;
  const writes = fc.array(fc.tuple(fc.constantFrom("create", "delete", "update"), fc.nat()), {
    maxLength: 3,
  });

  await fc.assert(
    fc.asyncProperty(
      fc.integer({ min: 1, max: 6 }),
      fc.array(writes, { minLength: 3, maxLength: 10 }),
      async (page_size, between) => {
        await stack.database.query("DELETE FROM users");
        const alive = await Promise.all(Array.from({ length: 15 }, create));
        const atStart = [...alive];
        const seen: string[] = [];
        let page_token = "";
        for (let page = 0; page === 0 || page_token !== ""; page++) {
          const reply = await call("ListUsers", { page_size, page_token });
          seen.push(...reply.users.map(({ id }) => id));
          page_token = reply.next_page_token;
          for (const [kind, pick] of between[page] ?? []) {
            if (kind === "create" || alive.length === 0) alive.push(await create());
            else if (kind === "update")
              await call("UpdateUser", {
                id: alive[pick % alive.length],
                username: `renamed${++serial}`,
              });
            else await call("DeleteUser", { id: alive.splice(pick % alive.length, 1)[0] });
          }
        }
        const numbers = seen.map((id) => Number(id.slice(4)));
        expect(numbers).toEqual([...new Set(numbers)].sort((a, b) => a - b));
        expect(seen).toEqual(expect.arrayContaining(atStart.filter((id) => alive.includes(id))));
      },
    ),
    { seed: 77, numRuns: 15 },
  );
});
