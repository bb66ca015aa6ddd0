import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { memoryGrowthDuring } from "./memory.js";

const hold = (mib: number) => memoryGrowthDuring(() => sleep(10, Buffer.alloc(mib * 2 ** 20, 1)));

test("memory growth is seen even after the process has had a higher peak", async () => {
  expect(await hold(200)).toBeGreaterThan(180);
  expect(await hold(120)).toBeGreaterThan(100);
  expect(await hold(0)).toBeLessThan(50);
});
