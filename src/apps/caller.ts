import type { CallerStats } from "../domain/caller/stats.js";
import { CallerService } from "../gen/caller/v1/caller_pb.js";
import { callRoutes } from "../rest/call-routes.js";
import type { Measure } from "../telemetry/metrics.js";
import { type AppOptions, type RunningApp, startApp } from "./app.js";
import { type CallerOptions, openCaller } from "./caller-core.js";
import { openDatabase } from "./open-database.js";
import { bothTiers } from "./service-parts.js";

const WITHOUT_DATABASE = "database unavailable, running without DB";

export function startCaller(
  options: AppOptions & Pick<CallerOptions, "resolver" | "env">,
): Promise<RunningApp> {
  return startApp("caller-service", 8081, options, async (wiring) => {
    const { settings, logger, tracing, metrics, cleanup } = wiring;
    const url = settings.DATABASE_URL;
    if (url === undefined)
      logger.warn({ cause: "DATABASE_URL is not set, so calls are not stored" }, WITHOUT_DATABASE);
    const database =
      url === undefined ? undefined : await openDatabase(wiring, url, "caller", WITHOUT_DATABASE);

    const caller = await openCaller({ ...options, logger, database, tracing: tracing?.caller });
    cleanup.add(caller.close);
    metrics.add(...measuresOf(caller.stats));

    // The journal takes the rows while the database is away, so the caller is always ready.
    return {
      ...bothTiers(CallerService, callRoutes, caller.api),
      database,
      canServe: async () => true,
    };
  });
}

function measuresOf(stats: () => CallerStats): Measure[] {
  const measure = (
    name: string,
    key: keyof CallerStats,
    help: string,
    label?: string,
  ): Measure => ({
    name: `twotier_${name}`,
    help,
    label,
    read: () => stats()[key],
  });
  return [
    measure("calls_in_flight", "callsInFlight", "Outbound calls under way."),
    measure("call_refusals_total", "refusals", "Calls refused by policy.", "reason"),
    measure("journal_backlog_records", "backlogRecords", "Calls that wait for the database."),
    measure("journal_backlog_bytes", "backlogBytes", "Bytes of calls that wait for the database."),
    measure(
      "journal_oldest_age_seconds",
      "oldestPendingSeconds",
      "Age of the oldest waiting call.",
    ),
    measure("journal_dropped_records_total", "droppedRecords", "Calls that will never have a row."),
    measure("journal_set_aside_records_total", "setAsideRecords", "Refused or damaged records."),
  ];
}
