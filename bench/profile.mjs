import { readFileSync } from "node:fs";
import { join, relative } from "node:path";
import { root } from "./processes.mjs";
import { sum } from "./stats.mjs";
import { table } from "./table.mjs";

const FOLDER = join(root, "bench/profiles");
const SHOWN = 30;

export function profileFlags(name) {
  const file = `${name}.cpuprofile`;
  return {
    flags: ["--cpu-prof", `--cpu-prof-dir=${FOLDER}`, `--cpu-prof-name=${file}`],
    file: join(FOLDER, file),
  };
}

/** Self time by function during the measured rounds, whose clock is the profile's own. */
export function profileReport({ profileFile }, rounds) {
  const { nodes, samples, timeDeltas, startTime } = JSON.parse(readFileSync(profileFile, "utf8"));
  const frames = new Map(nodes.map(({ id, callFrame }) => [id, callFrame]));
  const selfTime = new Map();
  let at = startTime;
  for (const [index, id] of samples.entries()) {
    at += timeDeltas[index];
    const { functionName, url, lineNumber } = frames.get(id);
    if (functionName === "(idle)" || !rounds.some(({ from, to }) => at >= from && at <= to))
      continue;
    const place = url && ` ${url.replace(/.*\/(node_modules|dist)\//, "")}:${lineNumber + 1}`;
    const key = (functionName || "(anonymous)") + place;
    selfTime.set(key, (selfTime.get(key) ?? 0) + (timeDeltas[index + 1] ?? 0));
  }
  const busy = sum([...selfTime.values()]);
  const requests = sum(rounds.map(({ done }) => done));
  const rows = [...selfTime]
    .sort((a, b) => b[1] - a[1])
    .slice(0, SHOWN)
    .map(([key, micros]) => [
      `${((100 * micros) / busy).toFixed(1)}%`,
      (micros / requests).toFixed(1),
      key.replaceAll("|", "\\|"),
    ]);
  return `${relative(root, profileFile)}\n\n${table(["Self", "µs/request", "Function"], rows)}`;
}
