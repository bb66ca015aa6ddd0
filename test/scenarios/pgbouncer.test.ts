import { spawn } from "node:child_process";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { afterAll, beforeAll, describe, test } from "vitest";
import { expectReplicasToMigrateOnce } from "../services/user/replicas.js";
import { createTestDatabase } from "../support/database.js";
import { rawSocket } from "../support/http.js";
import { freePort, scratchFolder } from "../support/process.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";
import { defineScenarios } from "./scenarios.js";

const pgbouncer = findTool("pgbouncer");

describe.skipIf(pgbouncer === undefined)("behind PgBouncer in transaction mode", () => {
  let port: number;
  let empty: Awaited<ReturnType<typeof createTestDatabase>>;
  let stop: () => void;
  const pooled = async (url: string) =>
    `postgres://anyone@127.0.0.1:${port}/${new pg.Client(url).database}`;

  beforeAll(async () => {
    empty = await createTestDatabase();
    port = await freePort();
    const server = new pg.Client(empty.url);
    const folder = scratchFolder();
    chmodSync(folder, 0o755);
    const config = join(folder, "pgbouncer.ini");
    writeFileSync(
      config,
      `[databases]
* = host='${server.host}' port=${server.port} user='${server.user}' ${server.password ? `password='${server.password}'` : ""}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = 4
server_round_robin = 1
`,
    );
    const asUser = process.getuid?.() === 0 ? ["-u", "nobody"] : [];
    const child = spawn(pgbouncer as string, [...asUser, config], { stdio: "ignore" });
    stop = () => {
      child.kill("SIGKILL");
      rmSync(folder, { recursive: true });
    };
    await eventually(async () => (await rawSocket(`http://127.0.0.1:${port}`)).socket.destroy());
  });
  afterAll(async () => {
    stop();
    await empty.drop();
  });

  test("two replicas start at once on an empty database", async () => {
    await expectReplicasToMigrateOnce(empty, await pooled(empty.url));
  });

  defineScenarios(["REST", "gRPC", "REST through the gateway"], pooled);
});
