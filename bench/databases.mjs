import { randomBytes } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { seed } from "./data.mjs";
import { root, run } from "./processes.mjs";

export const cli = join(root, "dist/cli/main.js");

/** BENCH_DATABASE_URL or an embedded PostgreSQL, with scratch databases made on first use. */
export async function openPostgres(folder, onExit) {
  const serverUrl = process.env.BENCH_DATABASE_URL || (await startEmbedded(folder, onExit));
  const admin = await connect(serverUrl, onExit);
  const prefix = `twotier_bench_${randomBytes(4).toString("hex")}`;
  const databases = new Map();

  async function create(name, owner, size, migrate) {
    await admin.query(`CREATE DATABASE ${name}`);
    onExit(() => admin.query(`DROP DATABASE ${name} WITH (FORCE)`));
    const url = serverUrl.replace(/^([^/]*\/\/[^/?]*)[^?]*/, `$1/${name}`);
    const client = await connect(url, onExit);
    if (owner === "go")
      await client.query(readFileSync(join(root, "bench/go/peer/schema.sql"), "utf8"));
    else await run(process.execPath, migrate, { env: { DATABASE_URL: url } });
    const seeded = new Set();
    return {
      url,
      size,
      count: async (rows) =>
        Number((await client.query(`SELECT count(*) FROM ${rows}`)).rows[0].count),
      async fill(table) {
        if (seeded.has(table)) return;
        seeded.add(table);
        await seed(client, owner, table, size);
      },
    };
  }

  const show = async (name) => (await admin.query(`SHOW ${name}`)).rows[0][name];
  const settings = [];
  for (const name of ["fsync", "synchronous_commit", "shared_buffers"])
    settings.push(`${name} ${await show(name)}`);
  return {
    description: `PostgreSQL ${await show("server_version")} (${settings.join(", ")})`,
    /** An owner's database, whose `tables` start with `size` rows each. "go" has the peer's schema. */
    async database(owner, size, tables, migrate = [cli, "migrate"]) {
      const name = `${prefix}_${owner}_${size}`;
      if (!databases.has(name)) databases.set(name, await create(name, owner, size, migrate));
      for (const table of tables) await databases.get(name).fill(table);
      return databases.get(name);
    },
    /** Writes out earlier work, so that no round pays for it. */
    checkpoint: () =>
      admin.query("CHECKPOINT").catch((error) => console.error(`no checkpoint: ${error.message}`)),
  };
}

async function startEmbedded(folder, onExit) {
  const { startEmbeddedPostgres } = await import("../dist/local/postgres/server.js");
  const { createLogger } = await import("../dist/kit/telemetry/logger.js");
  const logger = await createLogger({ level: "warn", fd: 2 });
  const postgres = await startEmbeddedPostgres({ dataDir: join(folder, "embedded"), logger });
  onExit(() => postgres.stop());
  return postgres.url;
}

async function connect(url, onExit) {
  const client = new pg.Client(url);
  // A lost connection fails the next query, which says so.
  client.on("error", () => {});
  await client.connect();
  onExit(() => client.end());
  return client;
}
