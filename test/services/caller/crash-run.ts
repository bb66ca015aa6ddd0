import { setTimeout as sleep } from "node:timers/promises";
import fc from "fast-check";
import { expect, onTestFinished } from "vitest";
import { startOwnPostgres } from "../../support/database.js";
import { eventually } from "../../support/wait.js";
import { callerProcess } from "./caller-process.js";
import { temporaryFolder } from "./harness.js";
import { httpTarget } from "./outbound/targets.js";

const CLIENTS = 16;

/**
 * Keeps a caller under load while it is killed `kills` times and its database crashes `crashes`
 * times, then checks that every answered call has exactly one row. The seed picks the rounds in
 * which the database crashes, and how many calls are answered between one fault and the next.
 * Each start takes the next number of `workers`.
 */
export async function runCrashes({ seed, kills, crashes, workers = [1] }) {
  const [{ gaps, crashRounds }] = fc.sample(
    fc.record({
      gaps: fc.noBias(
        fc.array(fc.integer({ min: 50, max: 600 }), {
          minLength: 3 * kills + 1,
          maxLength: 3 * kills + 1,
        }),
      ),
      crashRounds: fc.subarray([...Array(kills).keys()], {
        minLength: crashes,
        maxLength: crashes,
      }),
    }),
    { seed, numRuns: 1 },
  );
  const postgres = await startOwnPostgres();
  onTestFinished(postgres.stop);
  // Every tenth call fails, and those have rows too.
  const target = await httpTarget((request, reply) =>
    request.url.endsWith("0") ? request.socket.destroy() : reply.end("ok"),
  );
  const env = {
    DATABASE_URL: postgres.url,
    DATA_DIR: temporaryFolder(),
    CALLER_HOST_RATE: "0",
    CALLER_TIMEOUT_MS: "20000",
  };
  let starts = 0;
  const start = () => callerProcess({ ...env, WORKERS: `${workers[starts++ % workers.length]}` });
  let caller = await start();

  // Each attempt has a URL of its own, so a call that was stored under two ids would show.
  const answered = new Map<string, { status: number; id: string | undefined }>();
  let attempts = 0;
  let loading = true;
  onTestFinished(() => {
    loading = false;
  });
  const clients = Array.from({ length: CLIENTS }, async () => {
    while (loading) {
      const url = `${target.url}/${attempts++}`;
      await caller.call(url).then(
        ({ status, body }) => answered.set(url, { status, id: body.call_id }),
        () => sleep(20),
      );
    }
  });
  function moreAnswers() {
    const goal = answered.size + gaps.pop();
    return eventually(() => answered.size >= goal);
  }

  let replayed = 0;
  let overlaps = 0;
  for (let round = 0; round < kills; round++) {
    const crash = crashRounds.indexOf(round);
    // The first crash, and every other one after it, lasts through a kill and the next start.
    const overlapping = crash !== -1 && crash % 2 === 0;
    await moreAnswers();
    if (crash !== -1) {
      await postgres.crash();
      await moreAnswers();
      if (!overlapping) await eventually(postgres.start);
    }
    await caller.stop("SIGKILL");
    caller = await start();
    if (overlapping) {
      overlaps += 1;
      await moreAnswers();
      await eventually(postgres.start);
    }
    replayed += caller.logs().find(({ msg }) => msg === "replaying the call journal")?.records ?? 0;
  }
  await moreAnswers();
  loading = false;
  await Promise.all(clients);
  await caller.stored();
  expect(await caller.stop()).toBe(0);

  const rows = await postgres.query("SELECT url, id, status_code FROM call_logs");
  const byUrl = new Map(rows.map((row) => [row.url, row]));
  const missing = [...answered.keys()].filter((url) => !byUrl.has(url));
  const wrong = [...answered].filter(([url, { status, id }]) => {
    const row = byUrl.get(url);
    return url.endsWith("0")
      ? status !== 502 || row?.status_code !== 0
      : status !== 200 || row?.id !== id;
  });
  const duplicates = rows.length - byUrl.size;
  expect({ missing, wrong, duplicates }).toEqual({ missing: [], wrong: [], duplicates: 0 });
  expect(replayed).toBeGreaterThan(0);
  return { seed, kills, crashes, overlaps, answered: answered.size, rows: rows.length, replayed };
}
