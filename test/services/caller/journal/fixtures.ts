import { readdirSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { migrate } from "../../../../src/kit/postgres/migrator.js";
import { createCallIds } from "../../../../src/services/caller/domain/call-id.js";
import { zeroTimings } from "../../../../src/services/caller/domain/timings.js";
import { openJournal } from "../../../../src/services/caller/journal/journal.js";
import { createCallInserter } from "../../../../src/services/caller/store/insert.js";
import { schemas } from "../../../support/schemas.js";
import { emptyDatabase, recordingLogger, temporaryFolder } from "../harness.js";

const nextId = createCallIds();

export function makeRecords(count: number, url = "http://a.test/") {
  return Array.from({ length: count }, () => ({
    id: nextId(Date.now()),
    startedAt: Date.now(),
    url,
    host: "a.test",
    statusCode: 200,
    bodyLength: 2,
    durationMs: 1,
    finalUrl: url,
    redirectCount: 0,
    contentType: "",
    timings: zeroTimings(),
    tlsExpiresAt: 0,
  }));
}

export const idsOf = (records) => records.map(({ id }) => id).sort();
export const logFiles = (folder) => readdirSync(folder).filter((name) => name.endsWith(".log"));

/** Until the test migrates the database, every insert fails as in an outage. */
export async function open(database, folder = temporaryFolder(), maxBytes = 2 ** 30) {
  const { logger, logged, lines } = recordingLogger();
  const journal = await openJournal({
    folder,
    maxBytes,
    logger,
    insert: createCallInserter(database),
  });
  onTestFinished(journal.close);
  return {
    ...journal,
    folder,
    logged,
    lines,
    write: (records) => Promise.all(records.map(journal.record)).then(() => records),
    stored: () => expect.poll(() => journal.stats().backlogBytes).toBe(0),
  };
}

export async function migratedDatabase() {
  const database = await emptyDatabase();
  await migrate(database, schemas.caller);
  return database;
}
