import { appendFileSync, cpSync, readFileSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { migrate } from "../../../../src/kit/postgres/migrator.js";
import {
  decodeRecord,
  encodeRecord,
  SET_ASIDE_FILE,
  segmentName,
} from "../../../../src/services/caller/journal/format.js";
import { schemas } from "../../../support/schemas.js";
import { emptyDatabase, temporaryFolder } from "../harness.js";
import { idsOf, logFiles, makeRecords, migratedDatabase, open } from "./fixtures.js";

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
    await migrate(database, schemas.caller);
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
