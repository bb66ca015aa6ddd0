// `npm run bench`. The report goes to standard output and progress to standard error. A wrong
// reply or a missing row fails the run.
import { chmodSync, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { compare } from "./compare.mjs";
import { openPostgres } from "./databases.mjs";
import { chosenWorkloads, readOptions } from "./options.mjs";
import { BenchError, endChildren, startServer } from "./processes.mjs";
import { comparisonReport, machineReport } from "./report.mjs";
import { soak } from "./soak.mjs";
import { buildGo, requireTools } from "./tools.mjs";

const cleanups = [];
const onExit = (cleanup) => cleanups.unshift(cleanup);

async function main(options) {
  const workloads = chosenWorkloads(options);
  if (workloads.length === 0) throw new BenchError("none of these sides answers this work");
  requireTools();
  const folder = mkdtempSync(join(tmpdir(), "twotier-bench-"));
  onExit(() => rmSync(folder, { recursive: true, force: true }));
  // Under root, PostgreSQL runs as another account, which has to reach its data.
  chmodSync(folder, 0o711);

  const postgres = await openPostgres(folder, onExit);
  const programs = await buildGo(join(folder, "go"));
  const sink = await startServer("sink", [programs.sink], {}, folder);
  const bench = { options, folder, postgres, programs, sink };
  console.log(`${await machineReport(bench)}\n`);
  if (options.soak) return console.log(await soak(bench));

  const results = [];
  for (const workload of workloads)
    results.push({ workload, cells: await compare(bench, workload) });
  console.log(comparisonReport(options, results));
}

const interrupted = new Promise((_resolve, reject) => {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"])
    process.on(signal, () => reject(new BenchError(`stopped by ${signal}`)));
});

try {
  await Promise.race([main(readOptions()), interrupted]);
} catch (error) {
  console.error(error instanceof BenchError ? `bench: ${error.message}` : error);
  process.exitCode = 1;
}
await endChildren();
while (cleanups.length > 0) await Promise.resolve().then(cleanups.shift()).catch(console.error);
process.stdout.write("", () => process.exit());
