interface Waiter<Item> {
  resolve(item: Item): void;
  reject(error: Error): void;
}

/** Callers that wait in line for an item, each for a limited time. */
export interface Waiters<Item> {
  count(): number;
  join(): Promise<Item>;
  /** Takes the one that has waited longest out of the line. */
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
