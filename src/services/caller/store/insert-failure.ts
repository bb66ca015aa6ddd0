import { asStatementError, causeOf, StartupError } from "../../../kit/index.js";
import { InsertBlocked } from "../domain/insert-blocked.js";
import { RecordsRefused } from "../domain/ports.js";

// SQLSTATE classes that blame a row: its data, a constraint, a size limit, a trigger's exception.
const ROW_AT_FAULT = /^(22|23|54|P0)/;
// Transient errors: a lost connection, a conflict, a lock timeout, a shortage of memory or
// connections, a cancel or a restart.
const TRANSIENT_SQLSTATES = /^(08|40|55P03|53200|53300|57)/;
const CHECK_VIOLATION = "23514";
// deploy/postgres/partition-call-logs.sql leaves this constraint behind if it is interrupted.
const CONVERSION_BOUND = "call_logs_before_partitions";

/**
 * Turns an insert's error into RecordsRefused or InsertBlocked. A transient error is returned
 * unchanged.
 */
export function classifyInsertFailure(error: unknown): unknown {
  const { code = "", constraint, message } = asStatementError(error) ?? {};
  const noPartition =
    code === CHECK_VIOLATION && (constraint === undefined || constraint === CONVERSION_BOUND);
  if (ROW_AT_FAULT.test(code) && !noPartition) return new RecordsRefused(message);
  return needsOperator(error) ? new InsertBlocked(causeOf(error)) : error;
}

/**
 * Whether an operator must fix the error. It follows `cause`, because DATABASE_UNAVAILABLE may wrap
 * a wrong password, a full disk or a failed migration.
 */
function needsOperator(error: unknown): boolean {
  if (!(error instanceof Error)) return false;
  if (error instanceof StartupError) return true;
  const fromServer = "severity" in error && "code" in error;
  return fromServer ? !TRANSIENT_SQLSTATES.test(String(error.code)) : needsOperator(error.cause);
}
