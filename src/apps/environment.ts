import { createLogger } from "../telemetry/logger.js";
import type { AppOptions } from "./app.js";
import { readSettings } from "./settings.js";

/** This process's settings, and a logger on standard output (1) or standard error (2). */
export async function optionsFromEnvironment(logFd: 1 | 2): Promise<AppOptions> {
  const settings = readSettings(process.env);
  return { settings, logger: await createLogger({ level: settings.LOG_LEVEL, fd: logFd }) };
}
