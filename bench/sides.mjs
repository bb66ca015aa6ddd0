import { randomUUID } from "node:crypto";
import { statSync } from "node:fs";
import { join, resolve } from "node:path";
import { fromJson, toBinary } from "@bufbuild/protobuf";
import { seededUser } from "./data.mjs";
import { cli } from "./databases.mjs";
import { startIssuer } from "./issuer.mjs";
import { notesProject } from "./notes.mjs";
import { BenchError, root, run, startServer } from "./processes.mjs";
import { profileFlags } from "./profile.mjs";

// The limiters count every request, and never refuse one.
const NEVER_REACHED = `${2 ** 31 - 1}`;
const tableOf = { user: "users", caller: "call_logs" };

export async function startProduct(bench, name, args, database, env = {}, program = cli) {
  const profile = bench.options.profile ? profileFlags(name) : undefined;
  const server = await startServer(
    name,
    [process.execPath, ...(profile?.flags ?? []), program, ...[args].flat()],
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

export async function startGateway(bench, name, database, userUrl, callerUrl, program = cli) {
  const key = await run(process.execPath, [program, "keys", "create", "--name", randomUUID()], {
    env: { DATABASE_URL: database.url },
  });
  const env = { USER_SERVICE_URL: userUrl, CALLER_SERVICE_URL: callerUrl };
  const server = await startProduct(bench, name, "gateway", database, env, program);
  return { server, headers: { authorization: `Bearer ${key.trim()}` } };
}

async function product(bench, name, { service }, options = {}) {
  const { env, size = bench.options.users, program = cli } = options;
  const owner = program === cli ? "product" : "other";
  const database = await bench.postgres.database(
    owner,
    size,
    [tableOf[service]],
    [program, "migrate"],
  );
  const server = await startProduct(bench, name, service, database, env, program);
  return { owner, database, size, servers: [server] };
}

async function gateway(bench, name, workload, program = cli) {
  const behind = await product(bench, `${name}-${workload.service}`, workload, { program });
  const [{ url }] = behind.servers;
  const { server, headers } = await startGateway(bench, name, behind.database, url, url, program);
  return { ...behind, headers, servers: [server, ...behind.servers] };
}

async function gatewayWithJwt(bench, name, workload, program = cli) {
  const behind = await product(bench, `${name}-${workload.service}`, workload, { program });
  const [{ url }] = behind.servers;
  const issuer = await startIssuer();
  const env = { ...issuer.env, USER_SERVICE_URL: url, CALLER_SERVICE_URL: url };
  const server = await startProduct(bench, name, "gateway", behind.database, env, program);
  const headers = { authorization: `Bearer ${issuer.token}` };
  return { ...behind, headers, servers: [server, ...behind.servers] };
}

async function peer(bench, name, { service }, TUNED = "") {
  const database = await bench.postgres.database("go", bench.options.users, [tableOf[service]]);
  const server = await startServer(
    name,
    [bench.programs.peer],
    { DATABASE_URL: database.url, TUNED },
    bench.folder,
  );
  return { owner: "go", database, size: database.size, servers: [server] };
}

async function notes(bench, start) {
  const project = await notesProject(bench);
  const { users: size } = bench.options;
  const database = await bench.postgres.database(
    "notes",
    size,
    ["notes"],
    [cli, "migrate", project.folder],
  );
  return { database, size, servers: [await start(project, database)] };
}

const otherCli = ({ options }) => resolve(options.against, "dist/cli/main.js");

/**
 * What can answer a workload. `start` gives the side's servers, of which the first takes the load,
 * and may give a `confirm` that proves afterwards that the side did its extra work.
 */
export const sides = {
  product: { title: "twotier", start: product },
  workers: {
    title: "twotier, two workers",
    start: (...args) => product(...args, { env: { WORKERS: "2" } }),
  },
  go: { title: "plain Go", start: peer },
  tuned: { title: "tuned Go", start: (...args) => peer(...args, "true") },
  bare: {
    title: "bare node:http",
    async start({ folder, options }, name) {
      const env = { BODY: JSON.stringify(seededUser(options.users)) };
      const command = [process.execPath, join(root, "bench/bare.mjs")];
      const server = await startServer(name, command, env, folder);
      return { fixedUser: options.users, size: options.users, servers: [server] };
    },
  },
  "bare-http2": {
    title: "bare node:http2",
    async start({ folder, options }, name) {
      const { GetUserResponseSchema: schema } = await import("../dist/gen/user/v1/user_pb.js");
      const message = toBinary(schema, fromJson(schema, { user: seededUser(options.users) }));
      const env = { MESSAGE: Buffer.from(message).toString("base64") };
      const command = [process.execPath, join(root, "bench/bare-http2.mjs")];
      const server = await startServer(name, command, env, folder, true);
      return { fixedUser: options.users, size: options.users, servers: [server] };
    },
  },
  gateway: { title: "through the gateway", start: gateway },
  jwt: { title: "through the gateway with a JWT", start: gatewayWithJwt },
  "grpc-gateway": {
    title: "through grpc-gateway",
    async start(bench, name, workload) {
      const behind = await product(bench, `${name}-${workload.service}`, workload);
      const env = { USER_SERVICE_URL: behind.servers[0].url };
      const server = await startServer(name, [bench.programs.gateway], env, bench.folder);
      return { ...behind, servers: [server, ...behind.servers] };
    },
  },
  generated: {
    title: "twotier new",
    start: (bench, name) =>
      notes(bench, ({ folder }, database) =>
        startProduct(bench, name, ["serve", folder], database),
      ),
  },
  "plain-ts": {
    title: "Fastify, Connect and pg",
    start: (bench, name, { needsHttp2 = false }) =>
      notes(bench, ({ code }, { url }) => {
        const command = [process.execPath, join(root, "bench/plain-service.mjs")];
        const env = { DATABASE_URL: url, GENERATED_CODE: code, HTTP2: `${needsHttp2}` };
        return startServer(name, command, env, bench.folder, needsHttp2);
      }),
  },
  logs: {
    title: "LOG_LEVEL=info",
    async start(bench, name, workload) {
      const side = await product(bench, name, workload, { env: { LOG_LEVEL: "info" } });
      const confirm = (requests) => {
        if (statSync(side.servers[0].logFile).size < requests * 50)
          throw new BenchError("LOG_LEVEL=info wrote less than a line for each request");
      };
      return { ...side, confirm };
    },
  },
  traces: {
    title: "tracing on",
    async start(bench, name, workload) {
      const env = { OTEL_EXPORTER_OTLP_ENDPOINT: bench.sink.url };
      const confirm = async () => {
        if ((await (await fetch(`${bench.sink.url}/span-bytes`)).json()) === 0)
          throw new BenchError("no span reached the collector");
      };
      return { ...(await product(bench, name, workload, { env })), confirm };
    },
  },
  large: {
    title: "ten times the rows",
    start: (bench, ...args) => product(bench, ...args, { size: bench.options.users * 10 }),
  },
  other: {
    title: "the other checkout",
    start: (bench, ...args) => product(bench, ...args, { program: otherCli(bench) }),
  },
  "other-gateway": {
    title: "through its gateway",
    start: (bench, ...args) => gateway(bench, ...args, otherCli(bench)),
  },
  "other-jwt": {
    title: "through its gateway with a JWT",
    start: (bench, ...args) => gatewayWithJwt(bench, ...args, otherCli(bench)),
  },
};
