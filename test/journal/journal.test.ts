import {
  appendFileSync,
  cpSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  renameSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { describe, expect, onTestFinished, test } from "vitest";
import { createCallIds } from "../../src/domain/caller/call-id.js";
import { zeroTimings } from "../../src/domain/caller/timings.js";
import {
  decodeRecord,
  encodeRecord,
  SET_ASIDE_FILE,
  segmentName,
} from "../../src/journal/format.js";
import { openJournal } from "../../src/journal/journal.js";
import { createCallInserter } from "../../src/postgres/call-insert.js";
import { migrate } from "../../src/postgres/migrator.js";
import { emptyDatabase, recordingLogger, temporaryFolder } from "../caller/harness.js";

const nextId = createCallIds();
const DROPPED = "call log records were dropped";

function makeRecords(count: number, url = "http://a.test/") {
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

const idsOf = (records) => records.map(({ id }) => id).sort();
const logFiles = (folder) => readdirSync(folder).filter((name) => name.endsWith(".log"));

/** Until the test migrates the database, every insert fails as in an outage. */
async function open(database, folder = temporaryFolder(), maxBytes = 2 ** 30) {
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

async function migratedDatabase() {
  const database = await emptyDatabase();
  await migrate(database, "caller");
  return database;
}

test("a line holds any text, and shows a change to any of its bytes", () => {
  fc.assert(
    fc.property(
      fc.string({ unit: "binary" }),
      fc.nat(),
      fc.integer({ min: 1, max: 255 }),
      (url, at, flip) => {
        const [record] = makeRecords(1, url);
        const bytes = Buffer.from(encodeRecord(record));
        expect(bytes.indexOf("\n")).toBe(bytes.length - 1);
        const line = bytes.subarray(0, -1);
        expect(decodeRecord(line.toString())).toEqual(record);
        line[9 + (at % (line.length - 9))] ^= flip;
        expect(decodeRecord(line.toString())).toBeUndefined();
      },
    ),
    { seed: 5 },
  );
});

describe("records", () => {
  test("are in the file when `record` settles, and the file goes once they are stored", async () => {
    const database = await migratedDatabase();
    const journal = await open(database);
    const records = await journal.write(makeRecords(3));
    expect(readFileSync(join(journal.folder, segmentName(1)), "utf8")).toBe(
      records.map(encodeRecord).join(""),
    );
    await expect.poll(() => logFiles(journal.folder)).toEqual([]);
    expect(await database.ids()).toEqual(idsOf(records));
  });

  test("outlast an outage and a restart, over many files, and a second replay adds nothing", async () => {
    const database = await emptyDatabase();
    const first = await open(database, undefined, 1_000_000);
    const records = [];
    for (let round = 0; round < 20; round++) records.push(...(await first.write(makeRecords(100))));
    await first.close();
    expect(first.logged("failed to insert call log")).toHaveLength(1);
    expect(logFiles(first.folder).length).toBeGreaterThan(3);
    const copy = temporaryFolder();
    cpSync(first.folder, copy, { recursive: true });

    const second = await open(database, first.folder);
    expect(second.stats().backlogRecords).toBe(2000);
    records.push(...(await second.write(makeRecords(5))));
    await migrate(database, "caller");
    await second.stored();
    expect(await database.ids()).toEqual(idsOf(records));

    const again = await open(database, copy);
    await again.stored();
    expect(await database.ids()).toEqual(idsOf(records));
    expect(again.stats()).toMatchObject({ setAsideRecords: 0, droppedRecords: 0 });
  });

  test("cost no memory while they wait", async () => {
    setFlagsFromString("--expose-gc");
    const journal = await open(await emptyDatabase());
    async function heapAfter(thousands: number) {
      for (let round = 0; round < thousands; round++) await journal.write(makeRecords(1000));
      runInNewContext("gc")();
      return process.memoryUsage().heapUsed;
    }
    const early = await heapAfter(10);
    const late = await heapAfter(100);
    expect(journal.stats().backlogRecords).toBe(110_000);
    expect(journal.stats().backlogBytes).toBeGreaterThan(30_000_000);
    expect(late - early).toBeLessThan(5_000_000);
  });

  test("that PostgreSQL refuses are set aside, block no others, and can be put back", async () => {
    const database = await migratedDatabase();
    await database.query("ALTER TABLE call_logs ADD CONSTRAINT picky CHECK (url <> 'bad')");
    const journal = await open(database);
    const [good, bad] = [makeRecords(40), makeRecords(2, "bad")];
    await journal.write([bad[0], ...good.slice(0, 25), bad[1], ...good.slice(25)]);
    await journal.stored();
    expect(await database.ids()).toEqual(idsOf(good));
    expect(journal.stats()).toMatchObject({ setAsideRecords: 2, droppedRecords: 0 });
    expect(journal.lines).toMatchObject(
      bad.map(({ id }) => ({ call_id: id, cause: expect.stringContaining("picky") })),
    );

    await journal.close();
    await database.query("ALTER TABLE call_logs DROP CONSTRAINT picky");
    renameSync(join(journal.folder, SET_ASIDE_FILE), join(journal.folder, segmentName(0)));
    await (await open(database, journal.folder)).stored();
    expect(await database.ids()).toEqual(idsOf([...good, ...bad]));
  });
});

describe("a damaged journal", () => {
  test("loses only its torn last record, wherever the tear is", async () => {
    const database = await migratedDatabase();
    const folder = temporaryFolder();
    const torn = encodeRecord(makeRecords(1)[0]);
    const tails = [torn.slice(0, 1), torn.slice(0, 9), torn.slice(0, -2), "\0".repeat(700_000), ""];
    const whole = makeRecords(tails.length);
    for (const [index, tail] of tails.entries()) {
      writeFileSync(join(folder, segmentName(index + 1)), encodeRecord(whole[index]) + tail);
    }
    writeFileSync(join(folder, segmentName(tails.length + 1)), "");

    const journal = await open(database, folder);
    const later = await journal.write(makeRecords(2));
    await journal.stored();
    expect(await database.ids()).toEqual(idsOf([...whole, ...later]));
    expect(journal.logged("skipped a torn record in the call journal")).not.toHaveLength(0);
  });

  test("sets a bad line aside, and leaves a file of another version alone", async () => {
    const database = await migratedDatabase();
    const folder = temporaryFolder();
    const [before, bad, after] = makeRecords(3);
    const badLine = encodeRecord(bad).replace("a.test", "b.test");
    for (const line of [encodeRecord(before), badLine, encodeRecord(after)])
      appendFileSync(join(folder, segmentName(1)), line);
    writeFileSync(join(folder, "0000000000000009.v2.log"), "from the future");

    const journal = await open(database, folder);
    await journal.stored();
    expect(await database.ids()).toEqual(idsOf([before, after]));
    expect(readFileSync(join(folder, SET_ASIDE_FILE), "utf8")).toBe(badLine);
    expect(logFiles(folder)).toContain("0000000000000009.v2.log");
    expect(journal.lines[0].message).toMatch(/another format version/);
  });
});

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

    await migrate(database, "caller");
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
    await migrate(database, "caller");
    await expectRecovery(journal, database);
  });
});
