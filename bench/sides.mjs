import { randomUUID } from "node:crypto";
import { statSync } from "node:fs";
import { join } from "node:path";
import { seededUser } from "./data.mjs";
import { cli } from "./databases.mjs";
import { BenchError, root, run, startServer } from "./processes.mjs";
import { profileFlags } from "./profile.mjs";

// The limiters count every request, and never refuse one.
const NEVER_REACHED = `${2 ** 31 - 1}`;
const tableOf = { user: "users", caller: "call_logs" };

export async function startProduct(bench, name, service, database, env = {}) {
  const profile = bench.options.profile ? profileFlags(name) : undefined;
  const server = await startServer(
    name,
    [process.execPath, ...(profile?.flags ?? []), cli, service],
    {
      DATABASE_URL: database.url,
      DATA_DIR: join(bench.folder, randomUUID()),
      LOG_LEVEL: "warn",
      CALLER_ALLOW_CIDRS: "127.0.0.1/32",
      CALLER_HOST_RATE: NEVER_REACHED,
      RATE_LIMIT_PER_MINUTE: NEVER_REACHED,
      ...bench.options.env,
      ...env,
    },
    bench.folder,
  );
  return { ...server, profileFile: profile?.file };
}

export async function startGateway(bench, name, database, userUrl, callerUrl) {
  const key = await run(process.execPath, [cli, "keys", "create", "--name", randomUUID()], {
    env: { DATABASE_URL: database.url },
  });
  const env = { USER_SERVICE_URL: userUrl, CALLER_SERVICE_URL: callerUrl };
  const server = await startProduct(bench, name, "gateway", database, env);
  return { server, headers: { authorization: `Bearer ${key.trim()}` } };
}

async function product(bench, name, service, { env, size = bench.options.users } = {}) {
  const database = await bench.postgres.database("product", size, [tableOf[service]]);
  const server = await startProduct(bench, name, service, database, env);
  return { owner: "product", database, size, servers: [server] };
}

/**
 * What can answer a workload. `start` gives the side's servers, of which the first takes the load,
 * and may give a `confirm` that proves afterwards that the side did its extra work.
 */
export const sides = {
  product: { title: "twotier", start: product },
  go: {
    title: "Go",
    async start(bench, name, service) {
      const database = await bench.postgres.database("go", bench.options.users, [tableOf[service]]);
      // Unlike pg, pgx would try TLS although the URL does not ask for it.
      const env = { DATABASE_URL: database.url, PGSSLMODE: "disable" };
      const server = await startServer(name, [bench.programs.peer], env, bench.folder);
      return { owner: "go", database, size: database.size, servers: [server] };
    },
  },
  bare: {
    title: "bare node:http",
    async start({ folder, options }, name) {
      const env = { BODY: JSON.stringify(seededUser(options.users)) };
      const command = [process.execPath, join(root, "bench/bare.mjs")];
      const server = await startServer(name, command, env, folder);
      return { fixedUser: options.users, size: options.users, servers: [server] };
    },
  },
  gateway: {
    title: "through the gateway",
    mustKeep: 0.4,
    async start(bench, name, service) {
      const behind = await product(bench, `${name}-${service}`, service);
      const [{ url }] = behind.servers;
      const { server, headers } = await startGateway(bench, name, behind.database, url, url);
      return { ...behind, headers, servers: [server, ...behind.servers] };
    },
  },
  logs: {
    title: "LOG_LEVEL=info",
    async start(bench, name, service) {
      const side = await product(bench, name, service, { env: { LOG_LEVEL: "info" } });
      const confirm = (requests) => {
        if (statSync(side.servers[0].logFile).size < requests * 50)
          throw new BenchError("LOG_LEVEL=info wrote less than a line for each request");
      };
      return { ...side, confirm };
    },
  },
  traces: {
    title: "tracing on",
    async start(bench, name, service) {
      const env = { OTEL_EXPORTER_OTLP_ENDPOINT: bench.sink.url };
      const confirm = async () => {
        if ((await (await fetch(`${bench.sink.url}/span-bytes`)).json()) === 0)
          throw new BenchError("no span reached the collector");
      };
      return { ...(await product(bench, name, service, { env })), confirm };
    },
  },
  large: {
    title: "ten times the rows",
    mustKeep: 0.8,
    start: (bench, name, service) =>
      product(bench, name, service, { size: bench.options.users * 10 }),
  },
};
