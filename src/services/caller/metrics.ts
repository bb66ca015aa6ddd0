import type { Measure } from "../../kit/index.js";
import type { CallerStats } from "./domain/stats.js";

export function measuresOf(stats: () => CallerStats): Measure[] {
  const measure = (
    name: string,
    key: Exclude<keyof CallerStats, "blocked">,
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
    {
      ...measure(
        "journal_oldest_age_seconds",
        "oldestPendingSeconds",
        "Age of the oldest waiting call.",
      ),
      aggregator: "max",
    },
    measure("journal_dropped_records_total", "droppedRecords", "Calls that will never have a row."),
    measure("journal_set_aside_records_total", "setAsideRecords", "Refused or damaged records."),
    {
      name: "twotier_journal_blocked",
      help: "1 while inserts fail for a reason that will not pass by itself.",
      aggregator: "max",
      read: () => (stats().blocked ? 1 : 0),
    },
  ];
}
