import { tracing } from "@opentelemetry/sdk-node";
import pino from "pino";
import { afterAll, beforeAll, describe, expect, inject, onTestFinished, test } from "vitest";
import { toDomainError } from "../../../src/kit/core/error-mapping.js";
import { asStatementError, createDatabase } from "../../../src/kit/postgres/database.js";
import { createTracer } from "../../../src/kit/telemetry/tracer.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { type PgBouncer, pgbouncer, startPgBouncer } from "../../support/pgbouncer.js";
import { captureLogs } from "../../support/services.js";
import { open } from "./open.js";

let server: TestDatabase;
let bouncer: PgBouncer | undefined;
beforeAll(async () => {
  server = await createTestDatabase();
  await server.query("CREATE TABLE notes (body text PRIMARY KEY)");
  if (pgbouncer) bouncer = await startPgBouncer(inject("postgresUrl"));
});
afterAll(async () => {
  bouncer?.stop();
  await server.drop();
});

const circular: Record<string, unknown> = {};
circular.self = circular;
const BUGS = [
  ["SELECT $1::int, $2::int", [1]],
  ["SELECT 1", [1]],
  ["SELECT $1::jsonb", [{ id: 1n }]],
  ["SELECT $1::jsonb", [circular]],
  ["SELECT $1::int", "1"],
  ["SELECT '\0'", []],
  [undefined, []],
];

describe.each(pgbouncer ? ["directly", "behind PgBouncer"] : ["directly"])("bugs, %s", (way) => {
  const start = () => open(way === "directly" ? server.url : bouncer.route(server.url), {}, 1);

  test("a faulty statement or value is a 500, and the next statement works", async () => {
    const database = start();
    for (const prepare of [false, true]) {
      for (const [sql, values] of BUGS) {
        const error = await database.query(sql, values, { prepare }).catch(toDomainError);
        expect([sql, error.httpStatus]).toEqual([sql, 500]);
        expect(await database.query("SELECT $1::jsonb", [{ id: 1 }], { prepare })).toHaveLength(1);
      }
    }
  });

  test("a value that cannot be sent fails its transaction, even if the error is caught", async () => {
    const outcome = start().transaction(async (transaction) => {
      await transaction.query("INSERT INTO notes VALUES ('first')");
      await transaction.query("INSERT INTO notes VALUES ($1)", [{ id: 1n }]).catch(() => {});
    });
    await expect(outcome).rejects.toThrow("rolled back");
    expect(await server.query("TABLE notes")).toEqual([]);
  });
});

test("an SQL error's log line has the statement and the caller, and not the values", async () => {
  const database = open(server.url);
  // It does not await, so only a stack that is taken at the call can show it.
  const addTwice = (on) => on.query("INSERT INTO notes\n  VALUES ($1), ($1)", ["secret"]);
  for (const outcome of [() => addTwice(database), () => database.transaction(addTwice)]) {
    const err = await outcome().catch((error) => error);
    let line = "";
    pino({}, { write: (text) => (line += text) }).error({ err }, "failed");
    expect(JSON.parse(line).err).toMatchObject({
      statement: "INSERT INTO notes VALUES ($1), ($1)",
      stack: expect.stringMatching(/^error: duplicate key.*\n +at addTwice .*failures\.test\.ts/),
    });
    expect(line).not.toContain("secret");
    expect(asStatementError(err)?.detail).toContain("secret");
  }
});

test("a prepared statement's error has the statement, and the code that awaits it", async () => {
  const database = open(server.url);
  const sql = "INSERT INTO notes VALUES ($1), ($1)";
  async function addTwice() {
    await database.query(sql, ["secret"], { prepare: true });
  }
  const error = await addTwice().catch((failure) => failure);
  expect(error.statement).toBe(sql);
  expect(error.stack).toMatch(/^error: duplicate key.*\n(.*\n)? +at (async )?addTwice .*failures/);
  expect(JSON.stringify(error)).not.toContain("secret");
});

test("spans follow the conventions for PostgreSQL", async () => {
  const exporter = new tracing.InMemorySpanExporter();
  const spanProcessors = [new tracing.SimpleSpanProcessor(exporter)];
  const otel = new tracing.BasicTracerProvider({ spanProcessors }).getTracer("test");
  const tracer = { ...createTracer(otel), isRecording: () => true };
  const { logger } = captureLogs();
  const database = createDatabase({ url: server.url, poolSize: 1, logger, tracer });
  onTestFinished(database.close);
  await database.query("/* no UPDATE */ select 1");
  await database.pool.query('with "select" as (delete from notes returning 1) table "select"');
  await expect(database.query("select 1 / 0")).rejects.toThrow("zero");

  const spans = exporter.getFinishedSpans();
  expect(spans.map(({ name }) => name)).toEqual(["SELECT", "DELETE", "SELECT"]);
  expect(spans[2].attributes).toEqual({
    "db.system.name": "postgresql",
    "db.namespace": new URL(server.url).pathname.slice(1),
    "db.query.text": "select 1 / 0",
    "db.response.status_code": "22012",
    "error.type": "22012",
  });
});
