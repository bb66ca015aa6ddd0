import { expect, onTestFinished, test } from "vitest";
import { migrate } from "../../../src/kit/postgres/migrator.js";
import { createFeedStore } from "../../../src/services/user/store/feed-store.js";
import { startHousekeeping } from "../../../src/services/user/store/housekeeping.js";
import { site } from "../../kit/postgres/migration-fixtures.js";
import { schemas } from "../../support/schemas.js";

test("pg_trgm is found in a schema outside the search path", async () => {
  const at = await site();
  await at.query('CREATE SCHEMA "Add-ons"; CREATE EXTENSION pg_trgm SCHEMA "Add-ons"');
  await migrate(at.pool(), schemas.user);
  expect(await at.indexes("users")).toContain("users_search");
});

test("where pg_trgm may not be created, the tables are made and the service says what is missing", async () => {
  const at = await site();
  const pool = at.pool((await at.role("GRANT CREATE ON SCHEMA public TO $role")).url);
  await migrate(pool, schemas.user);
  expect(await at.indexes("users")).not.toContain("users_search");
  onTestFinished(startHousekeeping(pool, createFeedStore(pool), at.logger));
  await expect.poll(() => at.logged("a search for users reads the whole table")).toHaveLength(1);
});
