import { spawnSync } from "node:child_process";
import { setImmediate as nextTurn } from "node:timers/promises";
import pino from "pino";
import { expect, test } from "vitest";
import { joinRequestLines } from "../../../src/kit/telemetry/logger.js";

test("request lines share writes that a pipe keeps whole, and other lines do not wait", async () => {
  const writes: string[] = [];
  const logger = pino({}, joinRequestLines({ write: (text) => void writes.push(text) }));
  const written = () =>
    writes.flatMap((text) => text.trim().split("\n")).map((l) => JSON.parse(l).n);
  const numbers = Array.from({ length: 100 }, (_, n) => n);

  for (const n of numbers) logger.info({ n, principal: "é".repeat(50) }, "request");
  logger.warn({ n: 100 }, "request failed");
  expect(written()).toEqual([...numbers, 100]);
  expect(writes.length).toBeLessThan(10);
  for (const text of writes) expect(Buffer.byteLength(text)).toBeLessThanOrEqual(4096);

  logger.info({ n: 101 }, "request");
  await nextTurn();
  expect(written().at(-1)).toBe(101);
});

test("an uncaught error loses no line", () => {
  const script = `
    import { createLogger } from "./dist/kit/telemetry/logger.js";
    const logger = await createLogger({ level: "info", fd: 1 });
    setTimeout(() => { logger.info({ n: 1 }, "request"); throw new Error("bug"); });`;
  const { status, stdout } = spawnSync(process.execPath, ["--input-type=module", "-e", script]);
  expect([status, JSON.parse(`${stdout}`).n]).toEqual([1, 1]);
});
