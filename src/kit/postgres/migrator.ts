import { setTimeout as sleep } from "node:timers/promises";
import type { Database, Queryable } from "./database.js";
import { findEditedFiles } from "./migrations/checksums.js";
import { planIndex } from "./migrations/concurrent-index.js";
import { explainFailure, isContention } from "./migrations/failure.js";
import { readSteps, type Schema } from "./migrations/folder.js";
import { historyOf } from "./migrations/history.js";
import type { Step } from "./migrations/steps.js";

export type { Schema };

export const EDITED_MIGRATION =
  "a migration was edited after it was applied, and will not run again; put the change in a new file";

const UNLIMITED = { timeoutMs: Number.POSITIVE_INFINITY };
const POLL_MS = 50;
const LONGEST_PAUSE_MS = 1000;

// While a migration waits for a table lock, all other queries on the table queue behind it. So it
// uses a short lock timeout and retries.
const TRANSACTION_SETTINGS = "SET LOCAL lock_timeout = '100ms'; SET LOCAL statement_timeout = 0";

export interface MigrationOptions {
  /** Trusts the history of applied files only once a synchronous standby has it too. */
  readonly waitForReplication?: boolean;
  /** Called if there are files to apply. */
  onPending?(): void;
  /** Called for each file, named as `service/file`, that has changed since it was applied. */
  onEdited?(file: string): void;
  /**
   * Called when only non-unique indexes remain and they are slow or failing, so the service can
   * serve without them.
   */
  onUsable?(): void;
  /** Called once when a step keeps waiting for a lock that another query holds. */
  onBlocked?(file: string): void;
  /** Called before the first migration if other schemas already have the service's tables. */
  onTablesElsewhere?(schemas: string[]): void;
}

type Outcome = "applied" | "applied elsewhere" | "locked" | "building" | "blocked";

/**
 * Applies the files that have not run yet, in name order, and returns their names. If there are
 * none, it needs only the right to read. We do not use a migration library, because the usual ones
 * hold a session lock, which does not work behind PgBouncer.
 */
export async function migrate(
  database: Database,
  schema: Schema,
  options: MigrationOptions = {},
): Promise<string[]> {
  const steps = readSteps(schema);
  const history = historyOf(database, schema.name);
  const pending = await history.pending(steps, options.waitForReplication);
  if (pending.length > 0) options.onPending?.();
  if (pending.length < steps.length) {
    const edited = await findEditedFiles(database, history.table, steps);
    for (const file of edited) options.onEdited?.(`${schema.name}/${file}`);
  } else {
    const others = await history.elsewhere();
    if (others.length > 0) options.onTablesElsewhere?.(others);
  }
  const applied: string[] = [];

  for (const [number, step] of pending.entries()) {
    const optional = pending.slice(number).every(({ index }) => index?.unique === false);
    const onDelay = (): void => (optional ? options.onUsable?.() : undefined);
    let toldOfWait = false;
    for (let pause = POLL_MS; ; pause = Math.min(pause * 1.5, LONGEST_PAUSE_MS)) {
      const outcome = await tryStep(database, schema.name, step, onDelay).catch((error) => {
        onDelay();
        if (isContention(error)) return "blocked" as const;
        throw explainFailure(error, schema.name, step);
      });
      if (outcome === "applied" && step.key === step.file) applied.push(step.file);
      if (outcome === "applied" || outcome === "applied elsewhere") break;
      if (pause === LONGEST_PAUSE_MS) {
        onDelay();
        if (outcome === "blocked" && !toldOfWait) options.onBlocked?.(step.file);
        toldOfWait ||= outcome === "blocked";
      }
      await sleep(pause);
    }
  }
  return applied;
}

async function tryStep(
  database: Database,
  service: string,
  step: Step,
  onBuilding: () => void,
): Promise<Outcome> {
  for (;;) {
    const outcome = await database.transaction((inside) => advance(inside, service, step));
    if (outcome === "building" || typeof outcome === "object") onBuilding();
    if (typeof outcome === "string") return outcome;
    try {
      await database.query(outcome.build, [], UNLIMITED);
    } finally {
      // A failure can be ignored, because the claim expires by itself.
      await historyOf(database, service)
        .dropClaim(step)
        .catch(() => {});
    }
  }
}

/**
 * Does the part of a step that fits in one transaction. If it returns `build`, the caller must run
 * that SQL outside the transaction.
 */
async function advance(
  transaction: Queryable,
  service: string,
  step: Step,
): Promise<Outcome | { build: string }> {
  const history = historyOf(transaction, service);
  await transaction.query(TRANSACTION_SETTINGS);
  if (!(await history.tryLock())) return "locked";
  if ((await history.pending([step], true)).length === 0) return "applied elsewhere";
  await history.create();

  const plan = step.index && (await planIndex(transaction, step.index));
  if (plan?.next === "wait") return "building";
  if (plan?.next === "build") {
    return (await history.tryClaim(step)) ? { build: plan.sql } : "building";
  }
  // The step is recorded first, in case its SQL changes the search path or has its own COMMIT.
  await history.record(step);
  await transaction.query(plan?.sql ?? step.sql, [], UNLIMITED);
  return "applied";
}
