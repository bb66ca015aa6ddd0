import pg from "pg";
import type { Queryable } from "../postgres/database.js";
import { JOBS, schemaNameSql } from "./schema.js";

/** The JSON in a job's row. A later release may read it, so never remove or rename a field. */
export interface Payload {
  /** Such as `alerts.v1.AlertService/Notify`. */
  readonly method: string;
  /** Binary protobuf in base64, which stays readable when fields are added or renamed. */
  readonly request: string;
  readonly requestId: string;
  readonly maxAttempts: number;
  /** The headers that continue the trace in which the job was added. */
  readonly trace?: Record<string, string>;
}

export interface NewJob {
  /** The engine's task. A replica takes only the jobs of the tasks that it has. */
  readonly task: string;
  readonly payload: Payload;
  readonly delayMs?: number;
  readonly key?: string;
}

/** Runs SQL on one service's job tables. Each call takes the database, or a transaction. */
export interface JobStore {
  schemaName(on: Queryable): Promise<string>;
  /** `JOBS` in the statement is replaced with the schema's name. */
  query<Row extends object>(on: Queryable, sql: string, values?: unknown[]): Promise<Row[]>;
  add(transaction: Queryable, job: NewJob): Promise<void>;
}

export const STATES: readonly string[] = ["waiting", "delayed", "running", "failed"];

/** SQL for the state of a job's row. */
export const STATE = `CASE
  WHEN locked_at IS NOT NULL THEN 'running'
  WHEN attempts >= max_attempts THEN 'failed'
  WHEN run_at > now() THEN 'delayed'
  ELSE 'waiting' END`;

const ADD = `
  SELECT id FROM ${JOBS}.add_job($1, $2, max_attempts => $3, job_key => $4,
    run_at => statement_timestamp() + $5 * interval '1 millisecond')`;

export function createJobStore(service: string): JobStore {
  let name: string | undefined;

  async function schemaName(on: Queryable): Promise<string> {
    name ??= (await on.query<{ name: string }>(`SELECT ${schemaNameSql(service)} AS name`))[0]
      ?.name;
    return name as string;
  }

  const query: JobStore["query"] = async (on, sql, values) => {
    const quoted = pg.escapeIdentifier(await schemaName(on));
    return on.query(sql.split(JOBS).join(quoted), values);
  };

  async function add(transaction: Queryable, job: NewJob): Promise<void> {
    const { task, payload, key, delayMs = 0 } = job;
    const values = [task, JSON.stringify(payload), payload.maxAttempts, key, delayMs];
    const [added] = await query<{ id: string | null }>(transaction, ADD, values);
    // The engine adds nothing if another job with this key starts during the statement, so retry.
    if (!added?.id) await add(transaction, job);
  }

  return { schemaName, query, add };
}
