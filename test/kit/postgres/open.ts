import { onTestFinished } from "vitest";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { captureLogs } from "../../support/services.js";

/** A database that sees none of the developer's variables or files, and closes with the test. */
export function open(url: string, env: Record<string, string> = {}, poolSize = 10) {
  const { logs, logger } = captureLogs();
  const isolated = { HOME: "/nonexistent", PGSYSCONFDIR: "/nonexistent", ...env };
  const database = createDatabase({ url, poolSize, logger, env: isolated });
  onTestFinished(database.close);
  const warnings = () => logs.filter(({ level }) => level === "warn");
  return { ...database, warnings };
}

export const withParameters = (url: string, parameters: string) =>
  `${url}${url.includes("?") ? "&" : "?"}${parameters}`;
