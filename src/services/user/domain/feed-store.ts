export interface FeedEvent {
  /** Positions start at 1 and have no gaps. */
  readonly position: number;
  readonly type: "created" | "updated" | "deleted";
  /** The stored id. */
  readonly userId: string;
}

export interface FeedState {
  /**
   * Identifies this feed. It differs between databases, and it changes when a restore or a failover
   * loses events.
   */
  readonly id: string;
  /** The newest position. */
  readonly head: number;
  /** Events up to here are no longer kept. */
  readonly prunedThrough: number;
}

export interface FeedStore {
  /** Gives every event committed so far its position. */
  publish(): Promise<FeedState>;
  read(after: number, limit: number): Promise<FeedEvent[]>;
}
