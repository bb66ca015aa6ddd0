import { randomBytes } from "node:crypto";
import pg from "pg";
import { inject } from "vitest";
import { startTemporaryPostgres } from "./own-postgres.js";

export type Query = <Row extends pg.QueryResultRow = pg.QueryResultRow>(
  sql: string,
  values?: unknown[],
) => Promise<Row[]>;

export type TestDatabase = Awaited<ReturnType<typeof createTestDatabase>>;
export type OwnPostgres = Awaited<ReturnType<typeof startOwnPostgres>>;

/** A new, empty database on the run's shared server. */
export async function createTestDatabase() {
  const serverUrl = inject("postgresUrl");
  const name = `twotier_test_${randomBytes(8).toString("hex")}`;
  await queryOn(serverUrl)(`CREATE DATABASE ${name} TEMPLATE template0`);
  const url = new URL(serverUrl);
  url.pathname = `/${name}`;
  return {
    url: url.href,
    query: queryOn(url.href),
    async drop() {
      await queryOn(serverUrl)(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`);
    },
  };
}

/** A server for one test file, with fsync on, to crash and start again. */
export async function startOwnPostgres() {
  const server = await startTemporaryPostgres();
  return { ...server, query: queryOn(server.url) };
}

/** Each query has a connection of its own, so none is left to break when a test drops them all. */
export function queryOn(url: string): Query {
  return async (sql, values) => {
    const client = new pg.Client({ connectionString: url });
    client.on("error", () => {});
    await client.connect();
    try {
      // Several statements give several results; the last one counts.
      return [await client.query(sql, values)].flat().at(-1)?.rows ?? [];
    } finally {
      await client.end();
    }
  };
}
