import { randomBytes } from "node:crypto";
import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import pg from "pg";
import { inject, onTestFinished } from "vitest";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { openServiceDatabase } from "../../../src/kit/postgres/service-database.js";
import { recordingLogger } from "../../services/caller/harness.js";
import { createTestDatabase, queryOn } from "../../support/database.js";
import { scratchFolder } from "../../support/process.js";

export function schemaOf(files: Record<string, string>, name = "shop") {
  const folder = scratchFolder();
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  const add = (file: string, sql: string) => writeFileSync(join(folder, file), sql);
  for (const [file, sql] of Object.entries(files)) add(file, sql);
  return { name, folder: pathToFileURL(folder), add };
}

/** An empty database. All that is opened through it is closed when the test ends. */
export async function site() {
  const database = await createTestDatabase();
  const roles: string[] = [];
  onTestFinished(async () => {
    await database.drop();
    for (const role of roles) await queryOn(inject("postgresUrl"))(`DROP ROLE ${role}`);
  });
  const { logger, logged, lines } = recordingLogger();
  const closedLater = (pool) => {
    onTestFinished(() => pool.close());
    return pool;
  };
  return {
    ...database,
    logger,
    logged,
    lines,
    pool: (url = database.url) => closedLater(createDatabase({ url, poolSize: 1, logger })),
    service: (schema, url = database.url) =>
      closedLater(
        openServiceDatabase({ url, schema, poolSize: 3, logger, unavailableMessage: "away" }),
      ),
    /** A transaction that has run `sql`, and stays open until the result is called. */
    async hold(sql: string) {
      const client = new pg.Client(database.url);
      client.on("error", () => {});
      await client.connect();
      await client.query(`BEGIN; ${sql}`);
      return () => client.end();
    },
    /** `grants` calls the new role `$role`. */
    async role(grants: string) {
      const name = `role_${randomBytes(6).toString("hex")}`;
      await database.query(`CREATE ROLE ${name} LOGIN PASSWORD 'secret'`);
      roles.push(name);
      await database.query(grants.replaceAll("$role", name));
      const url = Object.assign(new URL(database.url), { username: name, password: "secret" });
      return { name, url: url.href };
    },
    indexes: async (table: string) =>
      (
        await database.query(
          `SELECT indexrelid::regclass || CASE WHEN indisvalid THEN '' ELSE ' (invalid)' END AS name
           FROM pg_index WHERE indrelid = $1::regclass AND NOT indisprimary ORDER BY 1`,
          [table],
        )
      ).map(({ name }) => name),
  };
}
