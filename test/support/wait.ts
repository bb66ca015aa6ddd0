import { setTimeout as sleep } from "node:timers/promises";

/**
 * Repeats `attempt` until it returns a truthy value, and returns that. An attempt that only asserts
 * returns undefined, so undefined counts as success too: write `list.find(…) ?? false`.
 */
export async function eventually<T>(attempt: () => T | Promise<T>, limitMs = 30_000): Promise<T> {
  const giveUpAt = Date.now() + limitMs;
  for (;;) {
    try {
      const result = await attempt();
      if (result || result === undefined) return result;
      throw new Error(`still ${result}: ${attempt}`);
    } catch (error) {
      if (Date.now() > giveUpAt) throw error;
    }
    await sleep(25);
  }
}
