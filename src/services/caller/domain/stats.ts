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
  /** The age of the oldest waiting record, or 0 if there is none. */
  readonly oldestPendingSeconds: number;
  /** The number of calls since the start that were lost and will never have a row. */
  readonly droppedRecords: number;
  /**
   * The number of rejected or damaged records since the start. They are kept in a separate file.
   */
  readonly setAsideRecords: number;
  /** True while every insert fails for a reason that an operator must fix. */
  readonly blocked?: boolean;
}

export interface CallerStats extends CallStats, JournalStats {}
