import type { TestProject } from "vitest/node";
import { startTemporaryPostgres } from "./own-postgres.js";

declare module "vitest" {
  interface ProvidedContext {
    /** A server on which tests may create databases. */
    postgresUrl: string;
  }
}

export default async function setup(project: TestProject) {
  const { url, stop } = await startServer();
  project.provide("postgresUrl", url);
  return stop;
}

async function startServer(): Promise<{ url: string; stop(): Promise<void> }> {
  const { TEST_DATABASE_URL, TEST_DATABASE } = process.env;
  if (TEST_DATABASE_URL) return { url: TEST_DATABASE_URL, stop: async () => {} };
  if (TEST_DATABASE === "container") return startContainer();
  if (TEST_DATABASE && TEST_DATABASE !== "embedded") {
    throw new Error("TEST_DATABASE takes embedded or container");
  }
  // No test crashes this server, so it need not wait for the disk.
  return startTemporaryPostgres({ fsync: "off", max_connections: "300" });
}

async function startContainer() {
  const { PostgreSqlContainer } = await import("@testcontainers/postgresql");
  const container = await new PostgreSqlContainer("postgres:18")
    .withCommand(["postgres", "-c", "fsync=off", "-c", "max_connections=300"])
    .start();
  return { url: container.getConnectionUri(), stop: async () => void (await container.stop()) };
}
