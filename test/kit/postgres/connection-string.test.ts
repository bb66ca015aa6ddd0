import fc from "fast-check";
import { expect, test } from "vitest";
import { StartupError } from "../../../src/kit/core/errors.js";
import { readConnectionOptions } from "../../../src/kit/postgres/connection-string/options.js";
import { parseConnectionString } from "../../../src/kit/postgres/connection-string/parse.js";

// test/interop/libpq.test.ts compares whole connections with psql's.
function read(text: string) {
  const warned: string[] = [];
  const env = { HOME: "/nonexistent", PGSYSCONFDIR: "/nonexistent", PGUSER: "app" };
  return { ...readConnectionOptions(text, env, (name) => warned.push(name)), warned };
}

test("any value survives both forms", () => {
  fc.assert(
    fc.property(fc.string({ unit: "grapheme", minLength: 1 }), fc.string(), (start, end) => {
      const value = start + end;
      const [encoded, quoted] = [encodeURIComponent(value), value.replace(/['\\]/g, "\\$&")];
      for (const text of [
        `postgres://${encoded}:${encoded}@h/${encoded}`,
        `postgresql://h?user=${encoded}&password=${encoded}&dbname=${encoded}`,
        `user='${quoted}' password = '${quoted}' dbname='${quoted}' host=h`,
      ]) {
        const expected = { user: value, password: value, dbname: value, host: "h" };
        expect(Object.fromEntries(parseConnectionString(text))).toEqual(expected);
      }
    }),
    { seed: 1 },
  );
});

test.each([
  ["postgres://u:p@ss@h/d", { password: "p@ss", host: "h" }],
  ["postgres://u:100%@h/d", { password: "100%" }],
  ["postgres://u:a b@h/d", { password: "a b" }],
  ["postgres://h:5?user=a@b", { user: "a@b", host: "h", port: "5" }],
  ["postgres://[::1]:5,b/d", { host: "::1,b", port: "5," }],
  ["postgres://h/d?options=-c+a.b%3D1&password=a+b", { options: "-c a.b=1", password: "a+b" }],
])("reads %s", (text, expected) => {
  expect(Object.fromEntries(parseConnectionString(text))).toMatchObject(expected);
});

test("ssl= checks the server when it names a mode that does", () => {
  expect(read("postgres://h/d?ssl=verify-full").tls.verify).toBe("chain-and-name");
  expect(read("postgres://h/d?ssl=true").tls.verify).toBe("nothing");
});

test("a password or a setting may look like a parameter", () => {
  const text =
    "host=h password=a;sslmode=b options='-c a.b=1 -c ssl_renegotiation_limit=0' TimeZone=UTC";
  expect(read(text).settings.get("timezone")).toBe("UTC");
});

test("takes the spellings that libpq takes", () => {
  expect(() => read("host=h ssl_min_protocol_version=tlsv1.2")).not.toThrow();
  const env = { HOME: "/nonexistent", PGUSER: "app", PGTZ: "default", PGDATESTYLE: "DEFAULT" };
  expect(readConnectionOptions("host=h", env, () => {}).settings.size).toBe(0);
});

test("pgx's keys set the pool, and what is left out is named", () => {
  const { pool, warned, settings } = read(
    "host=h pool_max_conns=4 pool_max_conn_lifetime=1h30m pool_max_conn_idle_time=soon tcp_user_timeout=5 search_path=a",
  );
  expect(pool).toEqual({ size: 4, lifetimeMs: 5_400_000 });
  expect(warned).toEqual(["tcp_user_timeout", "pool_max_conn_idle_time"]);
  expect([...settings]).toEqual([["search_path", "a"]]);
});

test.each([
  ["postgres://u:s3cret@h/d?sslmode=s3cret", "sslmode takes one of"],
  ["postgres://u:s3cret@h/d?ssl_mode=require", '"ssl_mode" is not supported'],
  ["postgres://u:s3cret@h/d?schema=public?sslmode=require", '"sslmode" is run together'],
  [
    "postgres://h/d?application_name=a;sslmode=require;password=s3cret",
    '"sslmode" is run together',
  ],
  ["postgres://u:s3cret@h/d?a=1&amp;sslmode=require", '"amp;sslmode" is not supported'],
  ["postgres://u:s3cret@h/d?a=1& sslmode=require", '" sslmode" is not supported'],
  ["postgres://u:s3cret@h/d?useSSL=true", '"useSSL" is not supported'],
  ["host=h;password=s3cret", '"password" is run together'],
  ["Host=h;Username=u;Password=s3cret", "in lower case"],
  ["host=h Password=s3cret", "in lower case"],
  ["postgres://u:s3cret@h/d?requirepeer=postgres", '"requirepeer" is not supported'],
  ["postgres://u:s3cret@h/d?gssencmode=require", "gssencmode takes"],
  ["postgres://u:s3cret@h/d?sslrootcert=s3cret", "sslrootcert takes a file"],
  ["postgres://h/d?sslmode=verify-ca&sslrootcert=/dev/null", "sslrootcert takes a file with"],
  ["postgres://u:s3cret@h/d?sslmode=", "sslmode takes one of"],
  ["postgres://u:s3cret@h/d?require_auth=md5,!password", "require_auth takes"],
  ["postgres://u:s3cret/x@h/d", "write / as %2F"],
  ["postgres://u%00options:s3cret@h/d", "NUL"],
  ["host=h password=my s3cret", "keyword=value pairs"],
  ["host=h port=s3cret", "port takes a number"],
])("%s stops the start with one line that hides the password", (text, message) => {
  expect(() => read(text)).toThrow(StartupError);
  expect(() => read(text)).toThrow(message);
  expect(() => read(text)).not.toThrow(/s3cret|\n/);
});

test("variables have libpq's names, and the earlier name of the timeout still works", () => {
  const readEnv = (env) => readConnectionOptions("host=h user=app", env, () => {});
  expect(readEnv({ PGCONNECT_TIMEOUT: "1", PGCONNECTTIMEOUT: "2" }).connectTimeoutMs).toBe(1000);
  expect(readEnv({ PGCONNECTTIMEOUT: "2" }).connectTimeoutMs).toBe(2000);
  expect(readEnv({ PGGEQO: "off" }).settings.get("geqo")).toBe("off");
});
