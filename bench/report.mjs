import { statfsSync } from "node:fs";
import { availableParallelism, cpus, release, totalmem } from "node:os";
import { run } from "./processes.mjs";
import { sides } from "./sides.mjs";
import { median } from "./stats.mjs";
import { table, whole } from "./table.mjs";

const TMPFS = 0x01021994;

const middle = (cell, figure) => median(cell.rounds.map((round) => round[figure]));
const verdict = (isMet) => (isMet ? "met" : "MISSED");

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
    results.flatMap(({ workload, cells }) => cells.flatMap((cell) => toRow(workload, cell, cells)));
  const figures = ["Requests/s", "Min to max", "p50 ms", "p99 ms", "CPU µs/request", "Peak MB"];
  const ratios = rowsOf(ratioRows);
  return [
    `${whole(users)} users and log rows at the start. Medians of ${rounds} rounds of ${seconds} s.`,
    table(["Work", "Side", ...figures, "Last row after", "Driver"], rowsOf(figureRows)),
    ratios.length > 0 && table(["Work", "Ratio", "Measured", "Must", "Aim", "Verdict"], ratios),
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

/** Each side other than the product gives one ratio. */
function ratioRows({ title, must, aim, mostP50 }, cell, cells) {
  const product = cells.find(({ name }) => name === "product");
  if (product === undefined || cell === product) return [];
  const ratioOf = (figure) => middle(product, figure) / middle(cell, figure);
  const row = (what, ratio, limit = "", goal = "", result = "") => [
    [title, what, ratio.toFixed(2), `${limit}`, `${goal}`, result],
  ];
  const rate = ratioOf("rate");

  if (cell.name === "bare") return row("twotier / bare node:http", rate);
  if (cell.name !== "go") {
    const { title: side, mustKeep } = sides[cell.name];
    const result = mustKeep && verdict(1 / rate >= mustKeep);
    return row(`${side} / twotier`, 1 / rate, mustKeep, "", result);
  }
  if (mostP50) {
    const p50 = ratioOf("p50");
    return row("p50, twotier / Go", p50, `at most ${mostP50}`, "", verdict(p50 <= mostP50));
  }
  return row(
    "twotier / Go",
    rate,
    must,
    aim,
    must && (rate >= aim ? "aim met" : verdict(rate >= must)),
  );
}
