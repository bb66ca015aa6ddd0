import { readConnectionOptions } from "./options.js";

/**
 * Returns the pool size of all workers together. DATABASE_POOL_SIZE wins if it is set, then
 * pool_max_conns, then the setting's default.
 */
export function totalPoolSize(url: string, setting: number, env: NodeJS.ProcessEnv): number {
  if (env.DATABASE_POOL_SIZE) return setting;
  // Warnings are dropped here, because createDatabase logs them.
  return readConnectionOptions(url, env, () => {}).pool.size ?? setting;
}
