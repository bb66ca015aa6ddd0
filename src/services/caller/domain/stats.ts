export const refusalReasons = [
  "ADDRESS_NOT_ALLOWED",
  "HOST_NOT_ALLOWED",
  "HOST_THROTTLED",
  "TOO_MANY_CALLS",
] as const;

export type RefusalReason = (typeof refusalReasons)[number];

export interface CallStats {
  readonly callsInFlight: number;
  /** Totals since the start. */
  readonly refusals: Readonly<Record<RefusalReason, number>>;
}

export interface JournalStats {
  /** Records that wait for the database. */
  readonly backlogRecords: number;
  readonly backlogBytes: number;
  /** 0 when nothing waits. */
  readonly oldestPendingSeconds: number;
  /** Total since the start: calls that will never have a row. */
  readonly droppedRecords: number;
  /** Total since the start: refused or damaged records, kept in a file of their own. */
  readonly setAsideRecords: number;
  /** The database refuses every insert until somebody acts. */
  readonly blocked?: boolean;
}

export interface CallerStats extends CallStats, JournalStats {}
