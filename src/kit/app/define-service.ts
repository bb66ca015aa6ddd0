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

/** What a service's `create` is handed. */
export interface ServiceContext<
  Definitions extends SettingDefinitions = Record<never, never>,
  Db = Database,
> {
  /** The service's own settings, checked and typed. */
  readonly settings: SettingsOf<Definitions>;
  /** Its queries fail with `unavailable` until the migrations have run, and while it is away. */
  readonly database: Db;
  /** Runs a handler's work at most once for each `request_id`. Needs `idempotency: true`. */
  readonly once: Once;
  /** Background jobs, schedules and followers of streams. Needs `jobs: true`. */
  readonly jobs: Jobs;
  readonly logger: Logger;
  readonly metrics: ServiceMetrics;
  /** Undefined while tracing is off. */
  readonly tracer: Tracer | undefined;
  /** The folder for files that must outlive the process: DATA_DIR. */
  readonly dataDir: string;
  /** With WORKERS, `create` runs in several processes. */
  readonly workers: Workers;
  /** The Fastify app behind the REST tier, for routes and plug-ins of the service's own. */
  readonly fastify: FastifyInstance;
  /** The one client of another service. `OrderService` is found at ORDER_SERVICE_URL. */
  client<Other extends DescService>(service: Other): Client<Other>;
  /** Wraps each call on both tiers. The first one added is the outermost. */
  use(middleware: Middleware): void;
  /** Runs at shutdown: after the last reply, before the database closes, last added first. */
  onStop(step: () => unknown): void;
}

type DatabaseOf<Migrations, Optional> = Migrations extends URL
  ? Optional extends true
    ? Database | undefined
    : Database
  : undefined;

export interface ServiceDefinition<
  Service extends DescService = DescService,
  Definitions extends SettingDefinitions = SettingDefinitions,
  Migrations extends URL | undefined = URL | undefined,
  Optional extends boolean = boolean,
> {
  /** Lower-case letters, digits, `-` and `_`. The migration history is kept under it, so keep it. */
  readonly name: string;
  readonly service: Service;
  /** The folder of its `.sql` files. Without one, `database` is typed as undefined. */
  readonly migrations?: Migrations;
  /** Lets it run without DATABASE_URL, and stay ready while its database is away. */
  readonly databaseOptional?: Optional;
  /** Adds the table that `once` needs to the service's database. Default false. */
  readonly idempotency?: boolean;
  /** Adds the tables that `jobs` needs to the service's database, and runs its jobs. Default false. */
  readonly jobs?: boolean;
  readonly settings?: Definitions;
  /** Where it listens unless PORT is set. Default 8080. */
  readonly port?: number;
  /** Wires the domain, once for each process. */
  create(
    context: ServiceContext<Definitions, DatabaseOf<Migrations, Optional>>,
  ): Api<Service> | Promise<Api<Service>>;
}

/** Defines a service. A module that has this as its default export can be given to `twotier serve`. */
export function defineService<
  Service extends DescService,
  const Definitions extends SettingDefinitions = Record<never, never>,
  Migrations extends URL | undefined = undefined,
  Optional extends boolean = false,
>(
  definition: ServiceDefinition<Service, Definitions, Migrations, Optional>,
): ServiceDefinition<Service, Definitions, Migrations, Optional> {
  // The name becomes part of a table's, which PostgreSQL cuts at 63 bytes.
  if (!/^[a-z][a-z\d_-]{0,39}$/.test(definition.name ?? "")) {
    throw new StartupError(
      "a service's name takes a lower-case letter and up to 39 more, or digits, - and _",
    );
  }
  if (definition.databaseOptional && (definition.jobs || definition.idempotency))
    throw new StartupError("jobs and idempotency need a database, so remove databaseOptional");
  return definition;
}
