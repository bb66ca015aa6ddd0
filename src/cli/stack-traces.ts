import { readFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";

const LOCATION = /(?<=^ {4}at .*?)((?:file:\/\/)?\/.*\.[cm]?js):(\d+):(\d+)(?=\)?$)/gm;
const TWOTIER = new URL("..", import.meta.url).href;
const maps = new Map<string, { map: SourceMap; base: URL } | undefined>();
let isInstalled = false;

/**
 * Makes stack traces point at a project's .ts lines. Node's --enable-source-maps reads the map of
 * every module as it loads, libraries included. This reads one only when a stack first needs it.
 */
export function mapStackTraces(): void {
  if (isInstalled || process.sourceMapsEnabled) return;
  isInstalled = true;
  const format = Error.prepareStackTrace ?? formatStack;
  Error.prepareStackTrace = (error, frames) => {
    const stack = format(error, frames);
    return typeof stack === "string" ? stack.replace(LOCATION, originalLocation) : stack;
  };
}

/** Node 20 does not expose its own formatter. */
function formatStack(error: Error, frames: NodeJS.CallSite[]): string {
  const heading = error instanceof Error ? error : Error.prototype.toString.call(error);
  return [heading, ...frames].join("\n    at ");
}

function originalLocation(location: string, file: string, line: string, column: string): string {
  if (!maps.has(file)) maps.set(file, readMap(file));
  const found = maps.get(file);
  const entry = found?.map.findEntry(Number(line) - 1, Number(column) - 1);
  if (found === undefined || entry === undefined || !("originalSource" in entry)) return location;
  const source = new URL(entry.originalSource, found.base);
  const path = source.protocol === "file:" ? fileURLToPath(source) : source.href;
  return `${path}:${entry.originalLine + 1}:${entry.originalColumn + 1}`;
}

function readMap(file: string): { map: SourceMap; base: URL } | undefined {
  try {
    const url = file.startsWith("file:") ? new URL(file) : pathToFileURL(file);
    if (url.href.startsWith(TWOTIER) || file.includes("/node_modules/")) return undefined;
    const link = /^\/\/# sourceMappingURL=(.+)\s*$/m.exec(readFileSync(url, "utf8"))?.[1];
    if (link === undefined) return undefined;
    const inline = /^data:.*;base64,(.*)/.exec(link)?.[1];
    const base = inline === undefined ? new URL(link, url) : url;
    const json = inline === undefined ? readFileSync(base) : Buffer.from(inline, "base64");
    return { map: new SourceMap(JSON.parse(json.toString())), base };
  } catch {
    // A missing or broken map must not hide the error that is being reported.
    return undefined;
  }
}
