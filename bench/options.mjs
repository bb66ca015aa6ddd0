import { Command, InvalidArgumentError, Option } from "commander";
import { sides } from "./sides.mjs";
import { againstRatios, scaleRatios, workloads } from "./workloads.mjs";

function numberFrom(least, isWhole) {
  return (text) => {
    const value = Number(text);
    if (value >= least && (isWhole ? Number.isInteger : Number.isFinite)(value)) return value;
    throw new InvalidArgumentError(`It takes a ${isWhole ? "whole " : ""}number from ${least}.`);
  };
}

const namesOf = (choices) => Object.keys(choices).join(", ");

const someOf = (choices) => (text) => {
  const names = [...new Set(text.split(","))];
  if (names.every((name) => Object.hasOwn(choices, name))) return names;
  throw new InvalidArgumentError(`It takes some of ${namesOf(choices)}.`);
};

function setting(text, earlier) {
  const [, name, value] = /^(\w+)=(.*)$/.exec(text) ?? [];
  if (name === undefined) throw new InvalidArgumentError("It takes NAME=VALUE.");
  return { ...earlier, [name]: value };
}

export function readOptions() {
  const soak = new Option("--soak [minutes]", "watch memory under mixed load")
    .preset("10")
    .argParser(numberFrom(0.1))
    .conflicts(["scale", "work", "sides", "profile", "against"]);
  return new Command("npm run bench --")
    .description("Measures twotier beside its peers. BENCH_DATABASE_URL picks another PostgreSQL.")
    .option("--work <list>", `some of ${namesOf(workloads)}`, someOf(workloads))
    .option("--sides <list>", `some of ${namesOf(sides)}`, someOf(sides))
    .option("--rounds <count>", "measured rounds for each side", numberFrom(1, true), 3)
    .option("--seconds <time>", "the length of a round", numberFrom(0.5), 3)
    .option("--warm-up <time>", "seconds of load before the rounds", numberFrom(1), 3)
    .option("--users <count>", "users and log rows to start with", numberFrom(100, true), 100_000)
    .option("--env <NAME=VALUE>", "a setting for twotier; may be repeated", setting, {})
    .option("--profile", "run twotier under --cpu-prof and list its busiest functions")
    .option("--scale", "compare twotier with itself on ten times the rows")
    .option("--against <checkout>", "compare twotier with another built checkout of it")
    .addOption(soak)
    .parse()
    .opts();
}

/** The workloads to run, each with its name, its ratios and its sides. */
export function chosenWorkloads(options) {
  const sidesOf = (ratios) => [...new Set(ratios.flatMap(({ of, to }) => [of, to]))];
  return Object.entries(workloads)
    .filter(([name]) => options.work?.includes(name) ?? true)
    .map(([name, workload]) => {
      const usual = sidesOf(workload.ratios);
      const isAtFullSpeed = usual.includes("product") && workload.rate === undefined;
      // Only --scale and --against add these sides, and they can answer any workload.
      const hasSide = (side) => usual.includes(side) || /^(large|other)/.test(side);
      const instead = (options.scale && scaleRatios) || (options.against && againstRatios);
      const ratios = instead
        ? instead.filter(({ of, to }) => isAtFullSpeed && hasSide(of) && hasSide(to))
        : workload.ratios;
      const sides = sidesOf(ratios).filter((side) => options.sides?.includes(side) ?? true);
      return { ...workload, name, ratios, sides };
    })
    .filter((workload) => workload.sides.length > 0);
}
