import { create } from "@bufbuild/protobuf";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { createAuth } from "../../../src/kit/core/auth.js";
import { expireKeys } from "../../../src/kit/handlers/once.js";
import { defineService, RequestContext, type ServiceContext } from "../../../src/kit/index.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { compileProto } from "../../support/protos.js";
import { startApp, untilHealthy } from "../../support/services.js";

const service = compileProto(`
  message Note { string request_id = 1; string text = 2; map<string, string> labels = 3; }
  message Saved { int64 id = 1; }
  service LabService {
    rpc Save(Note) returns (Saved);
    rpc Other(Note) returns (Saved);
    rpc Keyless(Saved) returns (Saved);
  }`).getService("lab.v1.LabService");
const api = { save() {}, other() {}, keyless() {} };

let database: TestDatabase;
let app: { url: string; stop(): Promise<void> };
let kit: ServiceContext;
beforeAll(async () => {
  database = await createTestDatabase();
  await database.query("CREATE TABLE notes (id bigserial, text text)");
  const create = (context) => {
    kit = context;
    return api;
  };
  const definition = defineService({ name: "lab", service, idempotency: true, create });
  app = await startApp(definition, { DATABASE_URL: database.url });
  await untilHealthy(app);
});
afterAll(async () => {
  await app.stop();
  await database.drop();
});

function save(note, { method = service.method.save, principal = "", issuer, headers, fails } = {}) {
  const context = new RequestContext("r", headers);
  Object.assign(context, { principal, auth: issuer && createAuth({ principal, issuer }) });
  return kit.once(method, create(method.input, note), context, async (transaction) => {
    const insert = "INSERT INTO notes (text) VALUES ($1) RETURNING id";
    const [{ id }] = await transaction.query(insert, [note.text]);
    if (fails) throw new Error("failed");
    return { id: BigInt(id) };
  });
}
const count = async (text) =>
  (await database.query("SELECT FROM notes WHERE text = $1", [text])).length;

test("twenty requests at once with one key do the work once, and get the same reply", async () => {
  const replies = await Promise.all(
    Array.from({ length: 20 }, () => save({ requestId: "a", text: "a" })),
  );
  expect(replies).toEqual(Array(20).fill({ $typeName: "lab.v1.Saved", id: replies[0].id }));
  expect(await count("a")).toBe(1);
});

test("each principal and issuer has its own keys, and an empty key is none", async () => {
  const callers = [
    {},
    { principal: "key:1" },
    ...["x", "y"].map((issuer) => ({ principal: "jwt:ada", issuer })),
  ];
  for (const caller of [...callers, ...callers]) await save({ requestId: "b", text: "b" }, caller);
  for (const _ of [1, 2]) await save({ text: "no key" });
  expect([await count("b"), await count("no key")]).toEqual([4, 2]);
});

test("another request under a key is rejected, but the order of a map does not count", async () => {
  const note = { requestId: "c\0", text: "c", labels: { a: "1", b: "2" } };
  const reply = await save(note);
  expect(await save({ ...note, labels: { b: "2", a: "1" } })).toEqual(reply);
  const reused = { code: "invalid_argument", reason: "IDEMPOTENCY_KEY_REUSED" };
  await expect(save({ ...note, labels: { a: "2", b: "1" } })).rejects.toMatchObject(reused);
  await expect(save(note, { method: service.method.other })).rejects.toMatchObject(reused);
  expect(await count("c")).toBe(1);
});

test.each(["authorization", "cookie"])(
  "a direct client never gets a reply that was stored for another %s",
  async (name) => {
    const note = { requestId: name, text: name };
    const [ada, bob] = ["ada", "bob"].map((value) => ({ headers: { [name]: value } }));
    const reply = await save(note, ada);
    for (const other of [bob, {}])
      await expect(save(note, other)).rejects.toMatchObject({ reason: "IDEMPOTENCY_KEY_REUSED" });
    expect(await save(note, ada)).toEqual(reply);
    // A caller with a principal may renew its credential between attempts.
    const principal = "jwt:ada";
    expect(await save(note, { ...ada, principal })).toEqual(
      await save(note, { ...bob, principal }),
    );
  },
);

test("work that throws leaves nothing, so the key can be used again", async () => {
  await expect(save({ requestId: "d", text: "d" }, { fails: true })).rejects.toThrow("failed");
  await save({ requestId: "d", text: "d" });
  expect(await count("d")).toBe(1);
});

test("keys expire after seven days, however many there are", async () => {
  await database.query(`
    TRUNCATE twotier_lab_idempotency;
    INSERT INTO twotier_lab_idempotency
    SELECT int4send(n), '', '', now() - interval '1 hour' * CASE WHEN n <= 3 THEN 167 ELSE 169 END
    FROM generate_series(1, 5100) n`);
  await expireKeys(kit.database, "lab", new AbortController().signal);
  expect(await database.query("SELECT FROM twotier_lab_idempotency")).toHaveLength(3);
});

test("a method without request_id, or a definition without the option, gets a clear error", async () => {
  await expect(save({}, { method: service.method.keyless })).rejects.toThrow(
    "once needs a request_id field in lab.v1.Saved",
  );
  const create = ({ once, jobs }) => {
    expect(once).toThrow("needs `idempotency: true`");
    expect(jobs.add).toThrow("needs `jobs: true`");
    return api;
  };
  onTestFinished((await startApp(defineService({ name: "lab", service, create }))).stop);
});
