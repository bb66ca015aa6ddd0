export interface FeedEvent {
  /** Positions start at 1 and have no gaps. */
  readonly position: number;
  readonly type: "created" | "updated" | "deleted";
  /** The stored id. */
  readonly userId: string;
}

export interface FeedState {
  /** Tells this feed from that of another database, and from itself before it lost events. */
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
