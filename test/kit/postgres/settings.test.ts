import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { type PgBouncer, pgbouncer, startPgBouncer } from "../../support/pgbouncer.js";
import { open, withParameters } from "./open.js";

const AWKWARD = {
  datestyle: "SQL, DMY",
  timezone: "Pacific/Kiritimati",
  intervalstyle: "sql_standard",
  extra_float_digits: "-10",
  bytea_output: "escape",
  client_encoding: "LATIN1",
  standard_conforming_strings: "off",
  default_transaction_isolation: "serializable",
  array_nulls: "off",
  transform_null_equals: "on",
  quote_all_identifiers: "on",
  timezone_abbreviations: "Australia",
  xmlbinary: "hex",
  gin_fuzzy_search_limit: "1",
  lock_timeout: "1",
};
const SENSITIVE = String.raw`SELECT $1::timestamptz AS instant, $1::timestamptz::text AS written,
  '01/02/2030'::date::text AS day, interval '1 day 2 hours' AS span, 1 / 3::float8 AS third,
  '\x00ff'::bytea::text AS bytes, 'a\n' || chr(955) AS text, ('{NULL}'::text[])[1] AS element,
  1 = NULL AS unknown, quote_ident('a') AS name, '2030-01-01 EST'::timestamptz AS eastern,
  current_setting('transaction_isolation') AS isolation, current_setting('lock_timeout') AS wait`;
const INSTANT = new Date("2030-02-01T23:30:00Z");

let plain: TestDatabase;
let awkward: TestDatabase;
beforeAll(async () => {
  [plain, awkward] = await Promise.all([createTestDatabase(), createTestDatabase()]);
  const name = new URL(awkward.url).pathname.slice(1);
  const changes = Object.entries(AWKWARD).map(
    ([setting, value]) => `ALTER DATABASE ${name} SET ${setting} = '${value}'`,
  );
  await plain.query(`${changes.join(";")}; CREATE SCHEMA svc; CREATE SCHEMA "Odd, one"`);
});
afterAll(() => Promise.all([plain.drop(), awkward.drop()]));

describe.each(pgbouncer ? ["directly", "through PgBouncer"] : ["directly"])("%s", (way) => {
  let pooler: PgBouncer | undefined;
  beforeAll(async () => {
    if (way !== "directly") pooler = await startPgBouncer(plain.url, { poolSize: 1 });
    return pooler?.stop;
  });
  const route = (url: string) => pooler?.route(url) ?? url;

  test("no setting of the database changes a result", async () => {
    const expected = await open(plain.url).query(SENSITIVE, [INSTANT]);
    expect(expected).toMatchObject([
      { instant: INSTANT, day: "2030-01-02", third: 1 / 3, isolation: "read committed" },
    ]);
    const database = open(route(awkward.url));
    expect(await database.query(SENSITIVE, [INSTANT])).toEqual(expected);
    expect(await database.transaction((inner) => inner.query(SENSITIVE, [INSTANT]))).toEqual(
      expected,
    );
  });

  test("a transaction may choose its isolation, and a statement may need to be outside one", async () => {
    const database = open(route(awkward.url));
    const isolation = await database.transaction(async (transaction) => {
      await transaction.query("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY");
      return transaction.query("SHOW transaction_isolation");
    });
    expect(isolation).toEqual([{ transaction_isolation: "repeatable read" }]);
    expect(await database.query("VACUUM pg_am")).toEqual([]);
  });

  test.each([
    "search_path=SVC,%22Odd,%20one%22",
    "options=-csearch_path%3Dsvc,%22Odd,%5C%20one%22",
  ])("%s is applied, and reaches no other client", async (parameter) => {
    const schemas = "SELECT current_schemas(false)::text[] AS schemas";
    const database = open(withParameters(route(plain.url), parameter));
    expect(await database.query(schemas)).toEqual([{ schemas: ["svc", "Odd, one"] }]);
    expect(await open(route(plain.url)).query(schemas)).toEqual([{ schemas: ["public"] }]);
  });

  test("a parameter that cannot be honoured is named once", async () => {
    const parameters =
      "pgbouncer=true&max_connections=5&DateStyle=German&timezone=Asia/Tokyo&app.tenant=7";
    const database = open(withParameters(route(plain.url), parameters));
    const sql = "SELECT $1::timestamptz::text AS time, current_setting('app.tenant') AS tenant";
    for (const rows of await Promise.all([1, 2, 3].map(() => database.query(sql, [INSTANT])))) {
      expect(rows).toEqual([{ time: "2030-02-02 08:30:00+09", tenant: "7" }]);
    }
    const named = database.warnings().map(({ parameter }) => parameter);
    expect(named).toEqual(["pgbouncer", "max_connections", "datestyle"]);
  });

  test("a read on a default server is sent alone", async () => {
    // In a transaction that an earlier message began, the two times would differ.
    const sql = "SELECT statement_timestamp() = transaction_timestamp() AS alone";
    expect(await open(route(plain.url)).query(sql)).toEqual([{ alone: true }]);
  });
});

test("a statement with no time limit is also free of the server's", async () => {
  const database = open(withParameters(plain.url, "statement_timeout=1min"), {}, 1);
  const show = (timeoutMs?: number) => database.query("SHOW statement_timeout", [], { timeoutMs });
  expect(await show(Infinity)).toEqual([{ statement_timeout: "0" }]);
  expect(await show()).toEqual([{ statement_timeout: "1min" }]);
});

test("a database that cannot store every text is pointed out once", async () => {
  const url = new URL(plain.url);
  url.pathname += "_latin";
  const name = url.pathname.slice(1);
  await plain.query(`CREATE DATABASE ${name} TEMPLATE template0 ENCODING LATIN1 LOCALE 'C'`);
  onTestFinished(async () => void (await plain.query(`DROP DATABASE ${name} WITH (FORCE)`)));
  const [latin, usual] = [open(url.href), open(plain.url)];
  await Promise.all([latin, latin, usual].map(({ query }) => query("SELECT 1")));
  expect(latin.warnings()).toMatchObject([{ cause: expect.stringMatching(/LATIN1.*UTF8/) }]);
  expect(usual.warnings()).toEqual([]);
});
