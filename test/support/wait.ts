import { setTimeout as sleep } from "node:timers/promises";

/** Tries until `attempt` neither throws nor gives false, and gives its result. */
export async function eventually<T>(attempt: () => T | Promise<T>, limitMs = 30_000): Promise<T> {
  const giveUpAt = Date.now() + limitMs;
  for (;;) {
    try {
      const result = await attempt();
      if (result !== false) return result;
      throw new Error(`still false: ${attempt}`);
    } catch (error) {
      if (Date.now() > giveUpAt) throw error;
    }
    await sleep(25);
  }
}
