import { randomUUID } from "node:crypto";
import { mkdtempSync, rmSync } from "node:fs";
import { join } from "node:path";
import type { DescService } from "@bufbuild/protobuf";
import pino from "pino";
import { build as readableLog } from "pino-pretty";
import { principalOf } from "../gateway/jwt/claims.js";
import { withCleanup } from "../kit/app/cleanup.js";
import type { ServiceDefinition } from "../kit/app/define-service.js";
import { schemaOf } from "../kit/app/schema.js";
import { appSettings } from "../kit/app/settings.js";
import { startService } from "../kit/app/start-service.js";
import type { Api, Client } from "../kit/core/api.js";
import { type Auth, createAuth } from "../kit/core/auth.js";
import { RequestContext } from "../kit/core/context.js";
import { DomainError, StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import type { RunJobs } from "../kit/jobs/jobs.js";
import type { Database } from "../kit/postgres/database.js";
import { openClient } from "../kit/remote/clients.js";
import { urlSettingOf } from "../kit/remote/settings.js";
import { withDatabase } from "../local/admin.js";
import { mapStackTraces } from "../local/stack-traces.js";
import { joinUserReads } from "../services/user/client.js";
import { createTestDatabase, scratchFolder } from "./scratch.js";

/** Stands in for another service. A method that it leaves out fails with `unimplemented`. */
export interface Fake<Service extends DescService> {
  readonly service: Service;
  readonly api: NoInfer<Partial<Api<Service>>>;
}

export interface TestOptions<Faked extends readonly DescService[] = []> {
  /** The service's environment variables. It inherits none. LOG_LEVEL defaults to `error`. */
  readonly settings?: Readonly<Record<string, string>>;
  /** The service's clients and jobs reach these in place of the real services. */
  readonly fakes?: { readonly [Index in keyof Faked]: Fake<Faked[Index]> };
}

/** A signed-in person, as the gateway would describe one to the service. */
export interface TestCaller {
  readonly subject: string;
  /** Default: none. */
  readonly scopes?: readonly string[];
  /** Default: none. */
  readonly claims?: Readonly<Record<string, unknown>>;
}

/** Calls the service over gRPC, and throws the DomainErrors that it threw. */
export type TestClient<Service extends DescService> = {
  readonly [Name in keyof Client<Service>]: Client<Service>[Name] extends (
    request: infer Request,
    context: RequestContext,
  ) => infer Reply
    ? (request: Request) => Reply
    : never;
};

export interface RunningTest<Service extends DescService = DescService> {
  /** A direct client, for which `context.auth` is undefined. */
  readonly client: TestClient<Service>;
  /** A client whose calls have this `context.auth`. No gateway runs, so no route's scope is checked. */
  as(caller: TestCaller): TestClient<Service>;
  /** Where the service answers REST and RPC. */
  readonly url: string;
  /** The service's own database. Reading this throws if the service has none. */
  readonly database: Database;
  /** Runs the jobs that are due, and lists the attempts. In a test no job starts by itself. */
  readonly runJobs: RunJobs;
  /** Stops the service and its fakes, and drops its database. */
  stop(): Promise<void>;
}

const ISSUER = "twotier-test";
let logDestination: pino.DestinationStream | undefined;

/**
 * Starts a service in this process, on a free port and a new, migrated database. The database is on
 * the server of TEST_DATABASE_URL, or else on an embedded one that ends with this process.
 */
export function startTest<Service extends DescService, Faked extends readonly DescService[] = []>(
  definition: ServiceDefinition & { readonly service: Service },
  { settings = {}, fakes }: TestOptions<Faked> = {},
): Promise<RunningTest<Service>> {
  mapStackTraces();
  return withCleanup(async (cleanup) => {
    const { service } = definition;
    const DATA_DIR = mkdtempSync(join(scratchFolder(), "data-"));
    cleanup.add(() => rmSync(DATA_DIR, { recursive: true, force: true }));
    const env: NodeJS.ProcessEnv = { LOG_LEVEL: "error", PORT: "0", DATA_DIR, ...settings };
    logDestination ??= readableLog({ destination: 2, sync: true, ignore: "pid,hostname" });
    const logger = pino({ level: readSettings(appSettings, env).LOG_LEVEL }, logDestination);

    const schema = await schemaOf(definition);
    if (schema !== undefined) {
      env.DATABASE_URL ??= await createTestDatabase(logger, cleanup);
      // A service would start in spite of a broken migration, and answer 503.
      await withDatabase(env.DATABASE_URL, [schema], logger, async () => {}, env);
    }
    for (const fake of (fakes ?? []) as readonly Fake<DescService>[]) {
      const running = await startService(definitionOf(fake), { env: { PORT: "0" }, logger });
      cleanup.add(() => running.stop());
      env[urlSettingOf(fake.service)] = running.url;
    }

    let database: Database | undefined;
    const create: ServiceDefinition["create"] = (context) => {
      database = context.database;
      return definition.create(context);
    };
    const neighbours = new Map<string, string | undefined>([[service.typeName, undefined]]);
    const options = { env, logger, neighbours, manualJobs: true, wrapClient: joinUserReads };
    const running = await startService({ ...definition, create }, options);
    cleanup.add(() => running.stop());
    neighbours.set(service.typeName, running.url);
    const remote = openClient(service, { ...options, tracer: undefined, onStop: cleanup.add });

    const test: Omit<RunningTest<Service>, "database"> = {
      client: callingAs(remote, undefined),
      as: (caller) => callingAs(remote, authOf(caller)),
      url: running.url,
      runJobs: running.runJobs,
      stop: cleanup.run,
    };
    function getDatabase(): Database {
      if (database === undefined) throw new StartupError(`${definition.name} has no database`);
      return database;
    }
    return Object.defineProperty(test, "database", {
      get: getDatabase,
      enumerable: database !== undefined,
    }) as RunningTest<Service>;
  });
}

function definitionOf({ service, api }: Fake<DescService>): ServiceDefinition {
  const methods = service.methods.map(({ localName }) => {
    // Looked up at each call, so that a test can replace or spy on a method after the start.
    function call(...args: unknown[]): unknown {
      const method: unknown = api[localName];
      if (typeof method === "function") return method.apply(api, args);
      const message = `the fake ${service.name} has no ${localName}`;
      throw new DomainError("unimplemented", "NOT_FAKED", message);
    }
    return [localName, call];
  });
  return { name: "fake", service, create: () => Object.fromEntries(methods) };
}

function authOf({ subject, scopes, claims }: TestCaller): Auth {
  const principal = principalOf({ sub: subject });
  if (principal === undefined) throw new StartupError("as() takes a subject, such as ada");
  return createAuth({ principal, issuer: ISSUER, subject, scopes, claims });
}

function callingAs<Service extends DescService>(
  client: Client<Service>,
  auth: Auth | undefined,
): TestClient<Service> {
  const operations = client as Record<
    string,
    (request: object, context: RequestContext) => unknown
  >;
  const methods = Object.entries(operations).map(([name, operation]) => [
    name,
    (request: object) => {
      const context = new RequestContext(randomUUID());
      context.auth = auth;
      context.principal = auth?.principal ?? "";
      return operation(request, context);
    },
  ]);
  return Object.fromEntries(methods);
}
