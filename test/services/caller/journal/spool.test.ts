import fc from "fast-check";
import { expect, onTestFinished, test } from "vitest";
import { encodeRecord } from "../../../../src/services/caller/journal/format.js";
import { openSpool } from "../../../../src/services/caller/journal/spool.js";
import { recordingLogger, temporaryFolder } from "../harness.js";
import { makeRecords } from "./fixtures.js";

async function open(maxBytes) {
  const { logger } = recordingLogger();
  const onLoss = (_records, cause) => expect.unreachable(cause);
  const spool = await openSpool({ folder: temporaryFolder(), maxBytes, logger, onLoss });
  function append(count) {
    const records = makeRecords(count);
    spool.append(Buffer.from(records.map(encodeRecord).join("")), records);
    return records;
  }
  return { ...spool, append };
}

test("records come out once and in order, from memory or from the files", async () => {
  // All records have one length, so a batch from the wrong place could have the right size.
  const step = fc.oneof(
    fc.integer({ min: 1, max: 3 }),
    fc.constantFrom("store", "store while appending", "fail", "sync"),
  );
  const sources = new Set();
  await fc.assert(
    fc.asyncProperty(fc.array(step, { maxLength: 30, size: "max" }), async (steps) => {
      // A file holds about seven records.
      const spool = await open(16_000);
      const [appended, stored] = [[], []];
      async function store(meanwhile = () => {}) {
        const reading = spool.read();
        meanwhile();
        const batch = await reading;
        meanwhile();
        for (const record of batch?.records ?? []) {
          sources.add(appended.includes(record) ? "memory" : "file");
          stored.push(record);
        }
        await batch?.done();
      }
      const append = (count = 1) => appended.push(...spool.append(count));
      for (const one of steps) {
        if (one === "store") await store();
        else if (one === "store while appending") await store(append);
        else if (one === "fail") await spool.read();
        else if (one === "sync") await spool.sync();
        else append(one);
        expect(spool.backlog().records).toBe(appended.length - stored.length);
      }
      while (spool.backlog().bytes > 0) await store();
      await spool.close();
      expect(stored).toEqual(appended);
    }),
    { seed: 24, numRuns: 60 },
  );
  expect([...sources].sort()).toEqual(["file", "memory"]);
});

test("a backlog of several megabytes is read from the files", async () => {
  const spool = await open(2 ** 30);
  onTestFinished(spool.close);
  const [first] = spool.append(4000);
  spool.append(4000);
  const { records } = await spool.read();
  expect(records[0]).toEqual(first);
  expect(records[0]).not.toBe(first);
});
