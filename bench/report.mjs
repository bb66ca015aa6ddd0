import { statfsSync } from "node:fs";
import { availableParallelism, cpus, release, totalmem } from "node:os";
import { run } from "./processes.mjs";
import { sides } from "./sides.mjs";
import { median } from "./stats.mjs";
import { table, whole } from "./table.mjs";

const TMPFS = 0x01021994;

const middle = (cell, figure) => median(cell.rounds.map((round) => round[figure]));

export async function machineReport({ folder, postgres, options }) {
  const go = (await run("go", ["version"])).split(" ")[2];
  const h2load = (await run("h2load", ["--version"])).trim();
  const settings = Object.entries(options.env).map((setting) => setting.join("="));
  return [
    `${availableParallelism()} cores (${cpus()[0].model}), ${whole(totalmem() / 2 ** 30)} GiB, Linux ${release()}.`,
    `Node ${process.version}, ${go}, ${h2load}, ${postgres.description}.`,
    statfsSync(folder).type === TMPFS && "The data is in memory: point TMPDIR at a disk.",
    settings.length > 0 && `twotier ran with ${settings.join(" ")}.`,
    options.profile && "twotier ran under the profiler, which slows it.",
  ]
    .filter(Boolean)
    .join("\n");
}

export function comparisonReport({ users, rounds, seconds }, results) {
  const rowsOf = (toRow) =>
    results.flatMap(({ workload, cells }) => cells.flatMap((cell) => toRow(workload, cell)));
  const figures = ["Requests/s", "Min to max", "p50 ms", "p99 ms", "CPU µs/request", "Peak MB"];
  const ratios = results.flatMap(ratioRows);
  return [
    `${whole(users)} users and log rows at the start. Medians of ${rounds} rounds of ${seconds} s.`,
    table(["Work", "Side", ...figures, "Last row after", "Driver"], rowsOf(figureRows)),
    ratios.length > 0 && table(["Work", "Sides", "Figure", "Ratio", "Ratio of CPU time"], ratios),
    ...rowsOf((_workload, cell) => cell.profiles),
  ]
    .filter(Boolean)
    .join("\n\n");
}

function figureRows(workload, cell) {
  const rates = cell.rounds.map(({ rate }) => rate);
  const lag = middle(cell, "lagSeconds");
  return [
    [
      workload.title,
      sides[cell.name].title,
      whole(median(rates)),
      `${whole(Math.min(...rates))} to ${whole(Math.max(...rates))}`,
      middle(cell, "p50").toFixed(2),
      middle(cell, "p99").toFixed(2),
      whole(middle(cell, "cpuMicros")),
      cell.peakMb.map(whole).join(" + "),
      Number.isNaN(lag) ? "" : `${lag.toFixed(1)} s`,
      workload.driver.title,
    ],
  ];
}

/** The sides take turns, so each round's ratio is taken first. That cancels the machine's drift. */
function ratioRows({ workload, cells }) {
  return workload.ratios.flatMap(({ of, to, figure }) => {
    const [one, other] = [of, to].map((side) => cells.find(({ name }) => name === side));
    if (one === undefined || other === undefined) return [];
    const ratioOf = (key) =>
      median(one.rounds.map((round, index) => round[key] / other.rounds[index][key])).toFixed(2);
    const pair = `${sides[of].title} / ${sides[to].title}`;
    return [[workload.title, pair, figure, ratioOf(figure), ratioOf("cpuMicros")]];
  });
}
