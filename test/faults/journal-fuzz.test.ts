import { writeFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { encodeRecord, segmentName } from "../../src/services/caller/journal/format.js";
import { temporaryFolder } from "../services/caller/harness.js";
import { idsOf, makeRecords, migratedDatabase, open } from "../services/caller/journal/fixtures.js";
import { SEED } from "./cluster.js";
import { damaged } from "./damaged.js";

test(`a damaged journal gives up its whole lines, and nothing else (SEED=${SEED})`, async () => {
  const database = await migratedDatabase();
  const records = makeRecords(4, "http://a.test/é");
  const file = Buffer.from(records.map(encodeRecord).join(""));

  await fc.assert(
    fc.asyncProperty(damaged(fc.constant(file)), fc.nat(400), async (bytes, torn) => {
      const left = bytes.subarray(0, bytes.length - torn);
      const folder = temporaryFolder();
      writeFileSync(join(folder, segmentName(1)), left);
      await database.query("TRUNCATE call_logs");

      const journal = await open(database, folder);
      const later = await journal.write(makeRecords(1));
      await journal.stored();
      await journal.close();

      const whole = records.filter((record) => `\n${left}`.includes(`\n${encodeRecord(record)}`));
      expect(await database.ids()).toEqual(idsOf([...whole, ...later]));
    }),
    { seed: SEED, numRuns: 150, endOnFailure: true },
  );
});
