import { mkdirSync, readdirSync, rmSync, statSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { migrate } from "../../../../src/kit/postgres/migrator.js";
import { segmentName } from "../../../../src/services/caller/journal/format.js";
import { schemas } from "../../../support/schemas.js";
import { emptyDatabase, temporaryFolder } from "../harness.js";
import { idsOf, logFiles, makeRecords, migratedDatabase, open } from "./fixtures.js";

const DROPPED = "call log records were dropped";

describe("loss is logged and counted, and ends by itself,", () => {
  test("when the journal is full", async () => {
    const database = await emptyDatabase();
    const journal = await open(database, undefined, 65_536);
    const records = [];
    for (let round = 0; round < 10; round++)
      records.push(...(await journal.write(makeRecords(50))));
    const { backlogRecords, droppedRecords } = journal.stats();
    const onDisk = logFiles(journal.folder).reduce(
      (sum, name) => sum + statSync(join(journal.folder, name)).size,
      0,
    );
    expect(onDisk).toBeLessThanOrEqual(65_536);
    expect(onDisk).toBeGreaterThan(65_000);
    expect(backlogRecords + droppedRecords).toBe(500);
    await expect.poll(() => journal.logged(DROPPED).at(-1).dropped_total).toBe(droppedRecords);
    expect(journal.logged(DROPPED)[0].cause).toContain("CALLER_JOURNAL_MAX_BYTES");

    await migrate(database, schemas.caller);
    await journal.stored();
    const later = await journal.write(makeRecords(50));
    await journal.stored();
    expect(await database.ids()).toEqual(idsOf([...records.slice(0, backlogRecords), ...later]));
  });

  async function expectRecovery(journal, database) {
    const isKept = async () => {
      const before = journal.stats().droppedRecords;
      await journal.write(makeRecords(1));
      return journal.stats().droppedRecords === before;
    };
    await expect.poll(isKept).toBe(true);
    await journal.stored();
    expect(await database.ids()).toHaveLength(1);
  }

  test("when the folder cannot be made", async () => {
    const database = await migratedDatabase();
    const obstacle = join(temporaryFolder(), "data");
    writeFileSync(obstacle, "");
    const journal = await open(database, join(obstacle, "journal"));
    await journal.write(makeRecords(3));
    expect(journal.stats().droppedRecords).toBe(3);
    expect(journal.logged(DROPPED)).toMatchObject([
      { dropped: 3, cause: expect.stringContaining("DATA_DIR") },
    ]);
    rmSync(obstacle);
    await expectRecovery(journal, database);
  });

  test("when a file cannot be written", async () => {
    const database = await migratedDatabase();
    const journal = await open(database);
    mkdirSync(join(journal.folder, segmentName(1)));
    await journal.write(makeRecords(3));
    expect(journal.logged(DROPPED)).toMatchObject([{ dropped: 3 }]);
    rmSync(join(journal.folder, segmentName(1)), { recursive: true });
    await expectRecovery(journal, database);
  });

  test("when the folder is removed with records in it", async () => {
    const database = await emptyDatabase();
    const journal = await open(database);
    await journal.write(makeRecords(3));
    rmSync(journal.folder, { recursive: true });
    await expect.poll(() => readdirSync(journal.folder)).toHaveLength(1);
    await expect.poll(() => journal.stats().droppedRecords).toBe(3);
    await migrate(database, schemas.caller);
    await expectRecovery(journal, database);
  });
});
