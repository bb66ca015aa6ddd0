import { type Command, Option } from "commander";
import { StartupError } from "../kit/core/errors.js";
import { wholeNumber } from "../kit/core/setting-types.js";
import { parseSetting } from "../kit/core/settings.js";
import { JOBS } from "../kit/jobs/schema.js";
import { createJobStore, STATE, STATES } from "../kit/jobs/store.js";
import { withLocalDatabase } from "../local/admin.js";
import { optionsFromEnvironment } from "./environment.js";
import { printTable } from "./table.js";

const SERVICES_WITH_JOBS = `
  SELECT name FROM pg_class, substring(relname::text FROM '^twotier_(.+)_migrations$') AS name
  WHERE pg_table_is_visible(pg_class.oid) AND EXISTS (
    SELECT FROM pg_namespace WHERE strpos(nspname, 'twotier_' || name || '_jobs') > 0)
  ORDER BY name`;
const LIST = `
  SELECT ARRAY[id::text, ${STATE}, payload->>'method', attempts::text,
    to_char(run_at AT TIME ZONE 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"'), payload->>'requestId',
    coalesce(last_error, '')] AS cells
  FROM ${JOBS}._private_jobs WHERE $1::text IS NULL OR ${STATE} = $1 ORDER BY id LIMIT $2`;
const RETRY = `
  UPDATE ${JOBS}._private_jobs
  SET attempts = 0, max_attempts = (payload->>'maxAttempts')::integer, run_at = now()
  WHERE CASE WHEN $2 THEN ${STATE} = 'failed' ELSE id::text = ANY ($1) AND locked_at IS NULL END
  RETURNING id`;

interface Flags {
  readonly service?: string;
  readonly state?: string;
  readonly limit: string;
  readonly all?: boolean;
}

export function addJobsCommands(program: Command): void {
  const jobs = program
    .command("jobs")
    .description("see and retry a service's jobs, in DATABASE_URL or the embedded database");
  const service = new Option("--service <name>", "only the jobs of this service");
  jobs
    .command("list")
    .description("list the jobs, oldest first, without their requests")
    .addOption(service)
    .addOption(new Option("--state <state>", "only the jobs in this state").choices(STATES))
    .option("--limit <count>", "the most to list for each service", "100")
    .action(list);
  jobs
    .command("retry")
    .description("run jobs again now, with all their attempts")
    .argument("[ids...]")
    .addOption(service)
    .option("--all", "every failed job")
    .action(retry);
}

async function list(flags: Flags): Promise<void> {
  const limit = parseSetting("--limit", wholeNumber(1, 1_000_000), flags.limit);
  const rows = await queryJobs<{ cells: string[] }>(flags, LIST, [flags.state, limit]);
  printTable([
    ["SERVICE", "ID", "STATE", "METHOD", "ATTEMPTS", "DUE", "REQUEST ID", "LAST ERROR"],
    ...rows.map(({ service, cells }) => [service, ...cells]),
  ]);
}

async function retry(ids: string[], flags: Flags): Promise<void> {
  const { all = false } = flags;
  if (all === ids.length > 0) throw new StartupError("retry takes either job ids or --all");
  const rows = await queryJobs<{ id: string }>(flags, RETRY, [ids, all], !all);
  console.log(`retrying ${rows.length} ${rows.length === 1 ? "job" : "jobs"}`);
  const missed = ids.filter((id) => !rows.some((row) => row.id === id));
  if (missed.length > 0)
    throw new StartupError(`these jobs are running or do not exist: ${missed.join(", ")}`);
}

/** Runs a statement for each chosen service. Job ids are unique only within a service. */
async function queryJobs<Row extends object>(
  { service: wanted }: Flags,
  sql: string,
  values: unknown[],
  needsOneService: boolean = false,
): Promise<(Row & { service: string })[]> {
  return withLocalDatabase(await optionsFromEnvironment(2), [], async (database) => {
    const found = await database.query<{ name: string }>(SERVICES_WITH_JOBS);
    const names = found.map(({ name }) => name);
    const chosen = names.filter((name) => name === (wanted ?? name));
    if (names.length === 0) throw new StartupError("no service has jobs in this database");
    if (chosen.length === 0 || (needsOneService && chosen.length > 1))
      throw new StartupError(`choose a service with --service: ${names.join(", ")}`);
    const rows: (Row & { service: string })[][] = [];
    for (const service of chosen) {
      const own = await createJobStore(service).query<Row>(database, sql, values);
      rows.push(own.map((row) => ({ ...row, service })));
    }
    return rows.flat();
  });
}
