interface Waiter<Item> {
  resolve(item: Item): void;
  reject(error: Error): void;
}

/** A first-in, first-out queue of callers that wait for an item, each with a timeout. */
export interface Waiters<Item> {
  count(): number;
  join(): Promise<Item>;
  /** Removes and returns the caller that has waited longest. */
  next(): Waiter<Item> | undefined;
}

export function createWaiters<Item>(limitMs: number, timeoutError: () => Error): Waiters<Item> {
  const line = new Set<Waiter<Item> & { timer: NodeJS.Timeout }>();
  return {
    count: () => line.size,
    join: () =>
      new Promise((resolve, reject) => {
        const timer = setTimeout(() => {
          line.delete(waiter);
          reject(timeoutError());
        }, limitMs);
        const waiter = { resolve, reject, timer };
        line.add(waiter);
      }),
    next() {
      const [waiter] = line;
      if (waiter === undefined) return undefined;
      line.delete(waiter);
      clearTimeout(waiter.timer);
      return waiter;
    },
  };
}
