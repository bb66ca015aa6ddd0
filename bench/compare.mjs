import { readFileSync } from "node:fs";
import { BenchError, waitUntil } from "./processes.mjs";
import { profileReport } from "./profile.mjs";
import { sides } from "./sides.mjs";
import { sum } from "./stats.mjs";

const SAMPLES = 20;
const FIRST_GUESS_RATE = 1000;

/** Runs one workload on fresh processes of each side, in turns, and gives a cell for each side. */
export async function compare(bench, workload) {
  const { rounds, seconds, warmUp } = bench.options;
  const cells = [];
  for (const name of workload.sides) {
    const side = await sides[name].start(bench, `${workload.name}-${name}`, workload);
    cells.push({ name, side, rounds: [], requests: 0, lastRate: FIRST_GUESS_RATE });
  }
  await bench.postgres.checkpoint();

  const inTurn = async (order, work) => {
    for (const cell of order)
      await work(cell).catch((error) => {
        console.error(`${workload.name} failed on ${cell.name}`);
        throw error;
      });
  };
  await inTurn(cells, async (cell) => {
    // In two halves, since a round that goes by count needs a warm rate to be sized by.
    await runRound(bench, workload, cell, warmUp / 2);
    await runRound(bench, workload, cell, warmUp / 2);
  });
  for (let round = 1; round <= rounds; round++)
    await inTurn(round % 2 === 1 ? cells : cells.toReversed(), async (cell) => {
      const result = await runRound(bench, workload, cell, seconds);
      if (!(result.rate > 0))
        throw new BenchError("a round ended before every connection was served; raise --seconds");
      cell.rounds.push(result);
      console.error(`${workload.name} ${round}/${rounds} ${cell.name}: ${result.rate | 0}/s`);
    });
  await inTurn(cells, (cell) => finish(bench, workload, cell));
  return cells;
}

async function runRound(bench, workload, cell, seconds) {
  const { side } = cell;
  const request = await workload.request(side, bench);
  const cpuSeconds = () => sum(side.servers.map((server) => server.cpuSeconds()));
  const now = () => Number(process.hrtime.bigint() / 1000n);
  const [cpuBefore, from] = [cpuSeconds(), now()];
  const result = await withRows(side.database, request, () =>
    workload.driver.drive(bench, {
      ...loadOf(side, request, workload.inFlight, seconds),
      rate: workload.rate,
      expectedRate: cell.lastRate,
    }),
  );
  if (request.backlog) {
    const isEmpty = async () => (await side.database.count(request.backlog)) === 0;
    await waitUntil(isEmpty, 120, () => `${request.backlog} was not emptied`);
  }
  cell.lastRate = result.rate;
  cell.requests += result.done;
  const cpuMicros = ((cpuSeconds() - cpuBefore) * 1e6) / result.done;
  return { ...result, cpuMicros, from, to: now() };
}

export function loadOf(side, request, inFlight, seconds) {
  const headers = { ...request.headers, ...side.headers };
  return { ...request, headers, port: side.servers[0].port, inFlight, seconds };
}

/** Fails unless `work` leaves exactly one of the request's rows for each reply that it got. */
export async function withRows(database, { rows }, work) {
  if (rows === undefined) return work();
  const before = await database.count(rows);
  const result = await work();
  const answeredAt = performance.now();
  let added = 0;
  let lagSeconds = 0;
  const mismatch = () => `${result.done} replies left ${added} rows in ${rows}`;
  const allStored = async () => {
    lagSeconds = (performance.now() - answeredAt) / 1000;
    added = (await database.count(rows)) - before;
    return added >= result.done;
  };
  await waitUntil(allStored, 120, mismatch);
  if (added !== result.done) throw new BenchError(mismatch());
  return { ...result, lagSeconds };
}

async function finish(bench, workload, cell) {
  const { side } = cell;
  await withRows(side.database, await workload.request(side, bench), async () => {
    for (let i = 0; i < SAMPLES; i++) await (await workload.request(side, bench)).sample();
    return { done: SAMPLES };
  });
  cell.peakMb = side.servers.flatMap((server) => server.peakMb());
  for (const server of side.servers) await server.stop();
  await side.confirm?.(cell.requests);
  if (cell.name !== "logs") side.servers.forEach(showWarnings);
  cell.profiles = side.servers
    .filter((server) => server.profileFile)
    .map((server) => profileReport(server, cell.rounds));
}

export function showWarnings({ name, logFile }) {
  const text = readFileSync(logFile, "utf8").trim();
  if (text !== "") console.error(`${name} logged:\n${text.slice(0, 2000)}`);
}
