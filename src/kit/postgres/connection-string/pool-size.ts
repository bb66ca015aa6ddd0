import { readConnectionOptions } from "./options.js";

/** The connections of all workers together: DATABASE_POOL_SIZE if set, else pool_max_conns if given. */
export function totalPoolSize(url: string, setting: number, env: NodeJS.ProcessEnv): number {
  if (env.DATABASE_POOL_SIZE) return setting;
  // Warnings about the string are left to the one who connects with it.
  return readConnectionOptions(url, env, () => {}).pool.size ?? setting;
}
