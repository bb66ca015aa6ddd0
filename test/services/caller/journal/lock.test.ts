import { mkdirSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { StartupError } from "../../../../src/kit/core/errors.js";
import { lockFolder } from "../../../../src/services/caller/journal/lock.js";
import { temporaryFolder } from "../harness.js";

test.each([
  ["a short path", "a"],
  ["a path too long for a socket", "long name ".repeat(15).trim()],
])("a folder with %s has one holder at a time", async (_, name) => {
  const folder = join(temporaryFolder(), name);
  mkdirSync(folder);
  const lock = await lockFolder(folder);
  const refusal = await lockFolder(folder).catch((error) => error);
  expect(refusal).toBeInstanceOf(StartupError);
  expect(refusal.message).toContain("DATA_DIR");
  expect(lock.held()).toBe(true);

  await lock.release();
  await (await lockFolder(folder)).release();
  expect(readdirSync(folder)).toEqual([]);
});

test("of several that start together, never more than one gets the folder", async () => {
  const winners = await Promise.all(
    Array.from({ length: 10 }, async () => {
      const folder = temporaryFolder();
      const outcomes = await Promise.allSettled([1, 2, 3].map(() => lockFolder(folder)));
      const locks = outcomes.flatMap((outcome) => outcome.value ?? []);
      for (const lock of locks) await lock.release();
      return locks.length;
    }),
  );
  expect(Math.max(...winners)).toBe(1);
});
