import type { DescService } from "@bufbuild/protobuf";
import type { FastifyInstance } from "fastify";
import type { Api, Client } from "../core/api.js";
import { StartupError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import type { Middleware } from "../core/middleware.js";
import type { SettingDefinitions, SettingsOf } from "../core/settings.js";
import type { Tracer } from "../core/tracer.js";
import type { Once } from "../handlers/once.js";
import type { Jobs } from "../jobs/jobs.js";
import type { Database } from "../postgres/database.js";
import type { ServiceMetrics } from "../telemetry/metrics.js";
import type { Workers } from "../workers/workers.js";

/** The argument of a service's `create`: its settings, its database and the rest of the kit. */
export interface ServiceContext<
  Definitions extends SettingDefinitions = Record<never, never>,
  Db = Database,
> {
  /** The service's own settings, checked and typed. */
  readonly settings: SettingsOf<Definitions>;
  /** Queries throw `unavailable` until the migrations have run, and while the database is down. */
  readonly database: Db;
  /** Runs a handler's work at most once for each `request_id`. Needs `idempotency: true`. */
  readonly once: Once;
  /** Background jobs, schedules and followers of streams. Needs `jobs: true`. */
  readonly jobs: Jobs;
  /** Writes JSON lines that carry the service's name. */
  readonly logger: Logger;
  /** Adds the service's own metrics to `/metrics`. */
  readonly metrics: ServiceMetrics;
  /** Undefined while tracing is off. */
  readonly tracer: Tracer | undefined;
  /** The folder for files that must outlive the process: DATA_DIR. */
  readonly dataDir: string;
  /** Says which process this is. With WORKERS, `create` runs once in each of them. */
  readonly workers: Workers;
  /** The Fastify app behind the REST tier, for routes and plug-ins of the service's own. */
  readonly fastify: FastifyInstance;
  /**
   * Returns the client of another service, and the same one each time. `OrderService` is found at
   * ORDER_SERVICE_URL.
   */
  client<Other extends DescService>(service: Other): Client<Other>;
  /** Adds middleware around each REST call, RPC and job. The first one added is the outermost. */
  use(middleware: Middleware): void;
  /**
   * Adds a step to the shutdown. Steps run after the last reply and before the database closes, in
   * the reverse of the order in which they were added.
   */
  onStop(step: () => unknown): void;
}

type DatabaseOf<Migrations, Optional> = Migrations extends URL
  ? Optional extends true
    ? Database | undefined
    : Database
  : undefined;

/** Describes a service for `defineService`. Only `name`, `service` and `create` are required. */
export interface ServiceDefinition<
  Service extends DescService = DescService,
  Definitions extends SettingDefinitions = SettingDefinitions,
  Migrations extends URL | undefined = URL | undefined,
  Optional extends boolean = boolean,
> {
  /**
   * Up to 40 lower-case letters, digits, `-` and `_`, starting with a letter. The migration history
   * and the jobs are stored under this name, so never change it.
   */
  readonly name: string;
  /** The descriptor that `twotier generate` made from the proto. */
  readonly service: Service;
  /** The folder of its `.sql` files. Without one, `database` is typed as undefined. */
  readonly migrations?: Migrations;
  /**
   * Lets the service run without DATABASE_URL, and stay ready while its database is down. It cannot
   * be combined with `jobs` or `idempotency`. Default false.
   */
  readonly databaseOptional?: Optional;
  /** Adds the table that `once` needs to the service's database. Default false. */
  readonly idempotency?: boolean;
  /** Adds the tables that `jobs` needs to the service's database, and runs its jobs. Default false. */
  readonly jobs?: boolean;
  /** The environment variables that the service reads. An invalid value stops the start. */
  readonly settings?: Definitions;
  /** The port to listen on, unless PORT is set. Default 8080. */
  readonly port?: number;
  /** Returns the service's handlers. It runs once in each process, before the port opens. */
  create(
    context: ServiceContext<Definitions, DatabaseOf<Migrations, Optional>>,
  ): Api<Service> | Promise<Api<Service>>;
}

/**
 * Defines a service. Make the result a module's default export, and `twotier serve` can run that
 * module. It throws a StartupError if the name or the combination of options is invalid.
 */
export function defineService<
  Service extends DescService,
  const Definitions extends SettingDefinitions = Record<never, never>,
  Migrations extends URL | undefined = undefined,
  Optional extends boolean = false,
>(
  definition: ServiceDefinition<Service, Definitions, Migrations, Optional>,
): ServiceDefinition<Service, Definitions, Migrations, Optional> {
  // The name becomes part of table names, which PostgreSQL truncates to 63 bytes.
  if (!/^[a-z][a-z\d_-]{0,39}$/.test(definition.name ?? "")) {
    throw new StartupError(
      "a service's name takes a lower-case letter and up to 39 more, or digits, - and _",
    );
  }
  if (definition.databaseOptional && (definition.jobs || definition.idempotency))
    throw new StartupError("jobs and idempotency need a database, so remove databaseOptional");
  return definition;
}
