import { readFileSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } from "vitest";
import { withDatabase } from "../../src/local/admin.js";
import { defineScenarios } from "../scenarios/scenarios.js";
import { type Authority, createAuthority, type Identity } from "../support/certificates.js";
import { createTestDatabase, queryOn } from "../support/database.js";
import { ask, startHttpServer } from "../support/http.js";
import { type PgBouncer, pgbouncer, startPgBouncer } from "../support/pgbouncer.js";
import { type PostgresServer, startPostgresServer } from "../support/postgres-server.js";
import { runCli } from "../support/process.js";
import { schemas } from "../support/schemas.js";
import { captureLogs, createKey, startApp, untilHealthy } from "../support/services.js";
import { eventually } from "../support/wait.js";

// The scenarios get their databases from this file's server.
vi.mock("../support/database.js", async (original) => ({
  ...(await original()),
  createTestDatabase: vi.fn(),
}));

const GRANTS =
  readFileSync("docs/operations/postgresql.md", "utf8")
    .match(/^GRANT.*?;/gms)
    ?.join("") ?? "";
const CLIENTS = ["REST", "gRPC through the gateway"];
let ca: Authority;
let tls: Identity;
let server: PostgresServer;
let serial = 0;

/** A database that its owner has migrated into the schema `svc`, with the manual's grants. */
async function createMigratedDatabase() {
  const name = `awkward_${++serial}`;
  await server.query(`CREATE DATABASE ${name}`);
  const url = `${server.url.replace("/postgres?", `/${name}?`)}&options=-csearch_path%3Dsvc`;
  const query = queryOn(url);
  await query("CREATE SCHEMA svc");
  await withDatabase(url, Object.values(schemas), captureLogs().logger, async () => {});
  await query(GRANTS.replaceAll("SCHEMA public", "SCHEMA svc"));
  return { url, query, drop: async () => {} };
}

const secured = () => `sslmode=verify-full&sslrootcert=${ca.certFile}&search_path=svc`;
const asRole = (role: string, url: string) =>
  `postgres://${role}:x@127.0.0.1:${server.port}${new URL(url).pathname}?${secured()}&channel_binding=require`;

beforeAll(async () => {
  ca = await createAuthority();
  tls = await ca.issue();
  server = await startPostgresServer({
    tls,
    hba: ["hostssl all all all scram-sha-256"],
    settings: {
      default_transaction_isolation: "serializable",
      datestyle: "SQL, DMY",
      timezone: "Pacific/Kiritimati",
      intervalstyle: "sql_standard",
      extra_float_digits: "-10",
      bytea_output: "escape",
      standard_conforming_strings: "off",
    },
  });
  await server.query(`CREATE ROLE user_service LOGIN PASSWORD 'x';
    CREATE ROLE caller_service LOGIN PASSWORD 'x'; CREATE ROLE gateway LOGIN PASSWORD 'x';
    CREATE ROLE operator LOGIN PASSWORD 'x';
    CREATE ROLE app LOGIN PASSWORD 'x' IN ROLE user_service, caller_service, gateway`);
  vi.mocked(createTestDatabase).mockImplementation(createMigratedDatabase);
});
afterAll(async () => {
  await server.stop();
  ca.remove();
});

describe("on an awkward server", () => {
  defineScenarios(CLIENTS, async (url) => asRole("app", url));
});

describe.skipIf(pgbouncer === undefined)("on an awkward server behind PgBouncer", () => {
  let pooler: PgBouncer;
  beforeAll(async () => {
    pooler = await startPgBouncer(`postgres://app:x@127.0.0.1:${server.port}/postgres`, { tls });
    return pooler.stop;
  });
  defineScenarios(CLIENTS, async (url) => `${pooler.route(url)}?${secured()}`);
});

test("each service works with its own role, two replicas do not collide, and keys expire", async () => {
  const { url, query } = await createMigratedDatabase();
  async function start(name: "user" | "caller" | "gateway", role: string, env = {}) {
    const app = await startApp(name, { DATABASE_URL: asRole(role, url), ...env });
    onTestFinished(app.stop);
    await untilHealthy(app);
    return app;
  }
  const replicas = [await start("user", "user_service"), await start("user", "user_service")];
  const caller = await start("caller", "caller_service", { CALLER_ALLOW_CIDRS: "127.0.0.1" });
  const backends = { USER_SERVICE_URL: replicas[0].url, CALLER_SERVICE_URL: caller.url };
  const gateway = await start("gateway", "gateway", backends);

  const creates = Array.from({ length: 80 }, (_, n) =>
    ask(replicas[n % 2].url, "/api/v1/users", {
      body: { username: `u${n >> 1}`, email: `${n}@x` },
    }),
  );
  const statuses = (await Promise.all(creates)).map(({ status }) => status);
  expect(statuses.sort()).toEqual([...Array(40).fill(201), ...Array(40).fill(409)]);

  const target = await startHttpServer((_request, response) => response.end("ok"));
  onTestFinished(target.stop);
  const call = async (expiresAt: Date) => {
    const headers = { authorization: `Bearer ${await createKey(url, { expiresAt })}` };
    return (await ask(gateway.url, "/api/v1/calls", { headers, body: { url: target.url } })).status;
  };
  expect(await call(new Date(Date.now() - 60_000))).toBe(401);
  expect(await call(new Date(Date.now() + 600_000))).toBe(200);
  await eventually(async () => (await query("SELECT FROM call_logs")).length === 1);
});

test("the operator's role can manage keys, and import and export users", async () => {
  const { url, query } = await createMigratedDatabase();
  const file = ca.save("id,username,email\n7,ada,ada@x\n");
  for (const command of [
    ["keys", "create", "--name", "ci", "--scopes", "users:read"],
    ["keys", "list"],
    ["keys", "revoke", "ci"],
    ["users", "import", file, "--dry-run"],
    ["users", "import", file, "--keep-ids"],
    ["users", "export"],
  ]) {
    const result = await runCli(command, { DATABASE_URL: asRole("operator", url) });
    expect(result.code, `${command.join(" ")}: ${result.stderr}`).toBe(0);
  }
  expect(await query("SELECT id::int FROM users")).toEqual([{ id: 7 }]);
  expect(await query("SELECT FROM api_keys WHERE revoked_at IS NOT NULL")).toHaveLength(1);
}, 120_000);
