import { causeOf, StartupError } from "../../core/errors.js";
import { READ_ONLY } from "../connection.js";
import { asStatementError, sqlStateOf } from "../errors.js";
import type { Step } from "./steps.js";

const NO_PRIVILEGE = "42501";
const LOCK_TIMEOUT = "55P03";
const DEADLOCK = "40P01";

/**
 * Whether a step can simply be retried. It can after a lock timeout or a deadlock, or if another
 * session created the same extension first.
 */
export function isContention(error: unknown): boolean {
  const { code, constraint } = asStatementError(error) ?? {};
  return code === LOCK_TIMEOUT || code === DEADLOCK || constraint === "pg_extension_name_index";
}

/**
 * Turns a step's error into one line that names the file and the fix. An outage is returned
 * unchanged.
 */
export function explainFailure(error: unknown, service: string, step: Step): unknown {
  const name = `migration ${service}/${step.file}`;
  const cause = causeOf(error).replace(/\s*\n\s*/g, " ");
  if (error instanceof Error && sqlStateOf(error.cause) === READ_ONLY) {
    const remedy = "run `twotier migrate` on the primary";
    return new StartupError(`${name} is pending and the server is read-only: ${remedy}`);
  }
  const refusal = asStatementError(error);
  if (refusal === undefined) return error;
  if (refusal.code === NO_PRIVILEGE) {
    const remedy = "run `twotier migrate` as the owner of the tables";
    return new StartupError(
      `${name} is pending and this role may not apply it (${cause}): ${remedy}`,
    );
  }
  return new StartupError(`${name} failed${placeOf(step, refusal.position)}: ${cause}`);
}

/**
 * Returns " at line N" for the error's `position`, which counts characters from 1. An index step
 * gets no line, because its SQL is rewritten before it is sent.
 */
function placeOf({ sql, line, index }: Step, position: string | undefined): string {
  if (position === undefined || index !== undefined) return "";
  const before = [...sql].slice(0, Number(position) - 1);
  return ` at line ${line + before.filter((character) => character === "\n").length}`;
}
