import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { expect, onTestFinished } from "vitest";
import { RequestContext } from "../../../src/kit/core/context.js";
import { readSettings } from "../../../src/kit/core/settings.js";
import { createDatabase } from "../../../src/kit/postgres/database.js";
import { openServiceDatabase } from "../../../src/kit/postgres/service-database.js";
import { onlyWorker } from "../../../src/kit/workers/workers.js";
import { openCaller } from "../../../src/services/caller/open-caller.js";
import { callerSettings } from "../../../src/services/caller/settings.js";
import { createTestDatabase } from "../../support/database.js";
import { schemas } from "../../support/schemas.js";
import { loopbackResolver } from "./outbound/targets.js";

/** A logger that keeps its lines. */
export function recordingLogger() {
  const lines = [];
  const at = (level) => (fields, message) => void lines.push({ level, message, ...fields });
  const logger = { debug: at("debug"), info: at("info"), warn: at("warn"), error: at("error") };
  return { logger, lines, logged: (message) => lines.filter((line) => line.message === message) };
}

export function temporaryFolder() {
  const folder = mkdtempSync(join(tmpdir(), "twotier-caller-"));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The test's own way into a database, apart from the caller's. */
export function connectTo(url: string) {
  const database = createDatabase({ url, poolSize: 3, logger: recordingLogger().logger });
  onTestFinished(database.close);
  const ids = async () =>
    (await database.query("SELECT id FROM call_logs ORDER BY id")).map(({ id }) => id);
  return { ...database, url, ids };
}

/** A database with no tables, dropped when the test ends. */
export async function emptyDatabase() {
  const { url, drop } = await createTestDatabase();
  onTestFinished(() => drop());
  return connectTo(url);
}

/** The caller without a transport, allowed to call 127.0.0.1. `url` is its database, if any. */
export async function testCaller(url: string | undefined, env = {}, extra = {}) {
  const { logger, lines, logged } = recordingLogger();
  const dataDir = env.DATA_DIR ?? temporaryFolder();
  const settings = readSettings(callerSettings, {
    CALLER_ALLOW_CIDRS: "127.0.0.1",
    CALLER_TIMEOUT_MS: "20000",
    CALLER_HOST_RATE: "0",
    ...env,
  });
  const database =
    url &&
    openServiceDatabase({
      url,
      logger,
      poolSize: 3,
      schema: schemas.caller,
      unavailableMessage: "away",
    });
  await database?.firstAttempt;
  const caller = await openCaller({
    settings,
    dataDir,
    workers: onlyWorker,
    logger,
    database,
    resolver: loopbackResolver,
    env: {},
    ...extra,
  });
  let closed: Promise<void> | undefined;
  const close = () => (closed ??= caller.close().then(() => database?.close()));
  onTestFinished(close);

  const context = () => new RequestContext("test");
  const noFilter = { pageSize: 0, pageToken: "", host: "", since: "", until: "" };
  return {
    lines,
    logged,
    close,
    stats: caller.stats,
    journalFolder: join(dataDir, "journal"),
    call: (target: string, given = context()) => caller.api.callExternal({ url: target }, given),
    list: (filter = {}) => caller.api.listCalls({ ...noFilter, ...filter }, context()),
    get: async (id: string) => (await caller.api.getCall({ id }, context())).call,
    stored: () => expect.poll(() => caller.stats().backlogRecords).toBe(0),
  };
}
