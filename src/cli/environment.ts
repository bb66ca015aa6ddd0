import { appSettings } from "../kit/app/settings.js";
import type { AppOptions } from "../kit/app/start-app.js";
import { readSettings } from "../kit/core/settings.js";
import { createLogger } from "../kit/telemetry/logger.js";

/** This process's environment, and a logger on standard output (1) or standard error (2). */
export async function optionsFromEnvironment(logFd: 1 | 2): Promise<AppOptions> {
  const { env } = process;
  const level = readSettings(appSettings, env).LOG_LEVEL;
  return { env, logger: await createLogger({ level, fd: logFd }) };
}
