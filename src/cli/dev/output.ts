import { createInterface } from "node:readline";
import type { Readable } from "node:stream";
import pino from "pino";
import { prettyFactory } from "pino-pretty";

const prettify = prettyFactory({
  colorize: process.stdout.isTTY === true,
  singleLine: true,
  ignore: "pid,hostname,service",
});

/** Prints a JSON log line in readable form, and any other line as it is, after its source's name. */
export function print(name: string, line: string): void {
  const text = /^\{"level":/.test(line) ? prettify(line) : line;
  for (const part of text.trimEnd().split("\n")) console.log(`${name.padEnd(10)} | ${part}`);
}

export function onEachLine(streams: (Readable | null)[], listener: (line: string) => void): void {
  for (const stream of streams) if (stream !== null) createInterface(stream).on("line", listener);
}

/** The logger of dev itself, and of the gateway and the services that run in its process. */
export function createDevLogger(level: string): pino.Logger {
  const nameIn = (line: string): string => JSON.parse(line).service ?? "dev";
  return pino({ level }, { write: (line) => print(nameIn(line).replace(/-service$/, ""), line) });
}
