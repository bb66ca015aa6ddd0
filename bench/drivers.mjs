// A driver keeps `inFlight` requests going, and gives { done, rate, p50, p99 } with times in ms.
import { randomInt, randomUUID } from "node:crypto";
import { readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { BenchError, run } from "./processes.mjs";
import { quantile, times } from "./stats.mjs";

const STREAMS_PER_CONNECTION = 16;
// Enough that a client seldom gets to the end of its list and starts over.
const PATHS_PER_SECOND = 40_000;
// h2load ends a round by dropping its requests, and pgx then drops their connections. Opening
// those again falls in this time, which is not counted.
const LEAD_IN_SECONDS = 0.25;

function shapeOf({ protocol, inFlight }) {
  const streams = protocol === "rest" ? 1 : Math.min(inFlight, STREAMS_PER_CONNECTION);
  return { streams, connections: inFlight / streams };
}

/** The driver in bench/go/load, for bodies that differ. */
export const goLoad = {
  title: "bench/go/load",
  drive: async (bench, load) =>
    JSON.parse(await run(bench.programs.load, [JSON.stringify({ ...load, ...shapeOf(load) })])),
};

export const h2load = {
  title: "h2load",
  drive: (bench, load) => (load.protocol === "rest" ? h2loadRest : h2loadGrpc)(bench, load),
};

/**
 * The clients of one h2load all walk the same list, and would ask for the same user at once. So
 * each connection is a process with a random list of its own. They read their lists together, and
 * only the time in which all of them were being served is counted.
 */
async function h2loadRest(bench, load) {
  const pathOf = load.pathOf ?? ((n) => load.path.replace("{n}", n));
  const seconds = LEAD_IN_SECONDS + load.seconds;
  const length = Math.ceil((PATHS_PER_SECOND * seconds) / load.inFlight);
  const lists = times(load.inFlight, () =>
    times(length, () => pathOf(randomInt(load.range) + 1)).join("\n"),
  );
  const args = ["--h1", "-i", "-", "-B", `http://127.0.0.1:${load.port}`];
  const duration = ["-D", `${Math.round(seconds * 1000)}ms`];
  // The pause begins once the loop below has started them all.
  const allStarted = Promise.resolve().then(() => sleep(200));
  const logs = await Promise.all(
    lists.map((list) =>
      runH2load(
        bench,
        load,
        [...args, ...duration],
        allStarted.then(() => list),
      ),
    ),
  );
  const began = Math.min(...logs.map(([first]) => first?.start ?? Infinity));
  const allServed = Math.max(...logs.map(([first]) => first?.end ?? Infinity));
  const from = Math.max(allServed, began + LEAD_IN_SECONDS * 1e6);
  return summarize(logs.flat(), from, began + seconds * 1e6);
}

/** By count, not by time: h2load abandons requests when its time is up, which may leave rows. */
async function h2loadGrpc(bench, load) {
  const message = new BinaryWriter().tag(1, WireType.LengthDelimited).string(load.body).finish();
  const frame = Buffer.concat([Buffer.alloc(5), message]);
  frame.writeUInt32BE(message.length, 1);
  const bodyFile = join(bench.folder, "body");
  writeFileSync(bodyFile, frame);
  const { connections, streams } = shapeOf(load);
  const count = Math.max(Math.round(load.expectedRate * load.seconds), load.inFlight);
  const url = `http://127.0.0.1:${load.port}${load.path}`;
  const args = ["-n", count, "-c", connections, "-m", streams, "-d", bodyFile, url].map(String);
  const log = await runH2load(bench, load, args);
  if (log.length !== count) throw new BenchError(`${log.length} of ${count} calls were answered`);
  const firstStart = log.reduce((first, { start }) => Math.min(first, start), Infinity);
  return summarize(log, firstStart, log.at(-1).end);
}

/** Gives each request's start and end in microseconds, and fails unless all succeeded. */
async function runH2load({ folder }, load, args, input) {
  const logFile = join(folder, `${randomUUID()}.tsv`);
  const headers = Object.entries(load.headers).flatMap((header) => ["-H", header.join(": ")]);
  const report = await run("h2load", [...headers, "-N", "30", "--log-file", logFile, ...args], {
    input,
  });
  const lines = readFileSync(logFile, "utf8").split("\n").slice(0, -1);
  rmSync(logFile);
  const requests = lines.map((line) => {
    const [start, status, took] = line.split("\t").map(Number);
    return { start, status, end: start + took };
  });
  // h2load reads no trailers, but a failed gRPC call has no message.
  const bodyBytes = Number(report.match(/\((\d+)\) data/)?.[1]);
  const isRight =
    report.includes(" 0 failed, 0 errored, 0 timeout") &&
    requests.every(({ status }) => status === 200) &&
    bodyBytes >= requests.length * (load.leastBytes ?? load.expect.length);
  if (!isRight) throw new BenchError(`h2load got wrong or short replies:\n${report}`);
  return requests;
}

function summarize(requests, from, to) {
  const counted = requests.filter(({ end }) => end >= from && end <= to);
  const latencies = counted.map(({ start, end }) => (end - start) / 1000);
  return {
    done: requests.length,
    rate: (counted.length * 1e6) / (to - from),
    p50: quantile(latencies, 0.5),
    p99: quantile(latencies, 0.99),
  };
}
