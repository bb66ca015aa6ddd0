import { Command, InvalidArgumentError, Option } from "commander";
import { sides } from "./sides.mjs";
import { workloads } from "./workloads.mjs";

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
    .conflicts(["scale", "work", "sides", "profile"]);
  return new Command("npm run bench --")
    .description("Measures twotier beside a Go peer. BENCH_DATABASE_URL picks another PostgreSQL.")
    .option("--work <list>", `some of ${namesOf(workloads)}`, someOf(workloads))
    .option("--sides <list>", `some of ${namesOf(sides)}`, someOf(sides))
    .option("--rounds <count>", "measured rounds for each side", numberFrom(1, true), 3)
    .option("--seconds <time>", "the length of a round", numberFrom(0.5), 3)
    .option("--warm-up <time>", "seconds of load before the rounds", numberFrom(1), 3)
    .option("--users <count>", "users and log rows to start with", numberFrom(100, true), 100_000)
    .option("--env <NAME=VALUE>", "a setting for twotier; may be repeated", setting, {})
    .option("--profile", "run twotier under --cpu-prof and list its busiest functions")
    .option("--scale", "compare twotier with itself on ten times the rows")
    .addOption(soak)
    .parse()
    .opts();
}

/** The workloads to run, each with its name and the sides that were asked for and can answer it. */
export function chosenWorkloads(options) {
  const canAnswer = (side, { request }) =>
    !["bare", "gateway"].includes(side) || request === workloads["rest-get"].request;
  return Object.entries(workloads)
    .filter(([name, { must }]) => options.work?.includes(name) ?? (!options.scale || must))
    .map(([name, workload]) => {
      const asked = options.sides ?? (options.scale ? ["product", "large"] : workload.sides);
      return { ...workload, name, sides: asked.filter((side) => canAnswer(side, workload)) };
    })
    .filter((workload) => workload.sides.length > 0);
}
