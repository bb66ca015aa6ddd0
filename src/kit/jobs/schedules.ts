import { type CronMatcher, parseCronItem } from "graphile-worker";
import { causeOf, StartupError } from "../core/errors.js";
import { repeat } from "../core/repeat.js";
import type { Queryable } from "../postgres/database.js";
import { JOBS, LIMIT_IDLE_TRANSACTION } from "./schema.js";
import type { JobWiring } from "./wiring.js";

const MINUTE_MS = 60_000;

// The row lock lets one replica at a time decide whether a tick is due.
const LOCK = `
  INSERT INTO ${JOBS}.schedules AS known VALUES ($1, $2)
  ON CONFLICT (name) DO UPDATE SET last_tick = known.last_tick
  RETURNING last_tick, ${LIMIT_IDLE_TRANSACTION}`;
const ADVANCE = `UPDATE ${JOBS}.schedules SET last_tick = $2 WHERE name = $1`;

export interface Schedule {
  readonly name: string;
  isTick(minute: Date): boolean;
  addJob(transaction: Queryable): Promise<void>;
}

export function parseCron(name: string, cron: string): Schedule["isTick"] {
  let match: CronMatcher;
  try {
    ({ match } = parseCronItem({ task: name, match: cron.trim() }, `the schedule ${name}`));
  } catch (error) {
    const takes = "five fields of numbers, ranges, lists, * or */n";
    throw new StartupError(`${causeOf(error).replace(/\.$/, "")}; a cron expression has ${takes}`);
  }
  const isTick: Schedule["isTick"] = (time) =>
    match({
      min: time.getUTCMinutes(),
      hour: time.getUTCHours(),
      date: time.getUTCDate(),
      month: time.getUTCMonth() + 1,
      dow: time.getUTCDay(),
    });
  // Any date that exists at all exists in the leap year 2000.
  for (let time = Date.UTC(2000, 0); time < Date.UTC(2001, 0); time += MINUTE_MS)
    if (isTick(new Date(time))) return isTick;
  throw new StartupError(`the schedule ${name} never runs, because no date matches "${cron}"`);
}

/**
 * Starts adding a job for each tick, and returns a function that stops it. We do not use the
 * engine's cron. It loses a tick while the database is down, and can then delay a shutdown by a minute.
 */
export function startSchedules(
  { database, store, logger }: JobWiring,
  schedules: readonly Schedule[],
): () => Promise<void> {
  const thisMinute = (): number => Math.floor(Date.now() / MINUTE_MS) * MINUTE_MS;
  const startMinute = new Date(thisMinute());
  let doneMinute: number | undefined;

  /** Adds one job if any tick has passed since `last_tick`, the last minute that a replica checked. */
  async function advance(schedule: Schedule, now: number, transaction: Queryable): Promise<void> {
    const { name, isTick } = schedule;
    const [row] = await store.query<{ last_tick: Date }>(transaction, LOCK, [name, startMinute]);
    let minute = Number(row?.last_tick) + MINUTE_MS;
    if (minute > now) return;
    while (minute <= now && !isTick(new Date(minute))) minute += MINUTE_MS;
    if (minute <= now) await schedule.addJob(transaction);
    await store.query(transaction, ADVANCE, [name, new Date(now)]);
  }

  async function run(): Promise<void> {
    const now = thisMinute();
    if (now === doneMinute) return;
    for (const schedule of schedules)
      await database.transaction((transaction) => advance(schedule, now, transaction));
    doneMinute = now;
  }

  return repeat({ name: "adding scheduled jobs", everyMs: 500, logger, run });
}
