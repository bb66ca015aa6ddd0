import { afterAll, beforeAll, describe, test } from "vitest";
import { defineScenarios } from "../scenarios/scenarios.js";
import { expectReplicasToMigrateOnce } from "../services/user/replicas.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { type PgBouncer, pgbouncer, startPgBouncer } from "../support/pgbouncer.js";

describe.skipIf(pgbouncer === undefined)("behind PgBouncer in transaction mode", () => {
  let empty: TestDatabase;
  let pooler: PgBouncer;
  beforeAll(async () => {
    empty = await createTestDatabase();
    pooler = await startPgBouncer(empty.url);
  });
  afterAll(async () => {
    pooler.stop();
    await empty.drop();
  });

  test("two replicas start at once on an empty database", async () => {
    await expectReplicasToMigrateOnce(empty, pooler.route(empty.url));
  });

  defineScenarios(["REST", "gRPC", "REST through the gateway"], async (url) => pooler.route(url));
});
