import { setTimeout as sleep } from "node:timers/promises";
import type { Schema } from "../postgres/migrator.js";
import { openServiceDatabase, type ServiceDatabase } from "../postgres/service-database.js";
import type { Wiring } from "./start-app.js";

// The app opens its port after this long, even if the database has not answered yet.
const WAIT_MS = 1500;

/** Opens and migrates an app's database, adds its metrics, and closes it at shutdown. */
export async function openDatabase(
  { env, settings, logger, metrics, tracing, workers, cleanup }: Wiring,
  url: string,
  schema: Schema,
  unavailableMessage: string = "database unavailable, answering 503 until it is back",
): Promise<ServiceDatabase> {
  const database = openServiceDatabase({
    url,
    schema,
    unavailableMessage,
    poolSize: settings.DATABASE_POOL_SIZE,
    share: workers.share,
    env,
    logger,
    tracer: tracing?.tracer,
  });
  cleanup.add(database.close);
  metrics.add(
    {
      name: "twotier_db_pool_limit",
      help: "Connections that the pool may open.",
      read: () => database.poolUse().limit,
    },
    {
      name: "twotier_db_pool_connections",
      help: "Open connections, by whether they are in use.",
      label: "state",
      read() {
        const { open, idle } = database.poolUse();
        return { idle, busy: open - idle };
      },
    },
    {
      name: "twotier_db_pool_waiting",
      help: "Queries that wait for a connection.",
      read: () => database.poolUse().waiting,
    },
  );
  await Promise.race([database.firstAttempt, sleep(WAIT_MS, undefined, { ref: false })]);
  return database;
}
