import { readFileSync } from "node:fs";
import { SourceMap } from "node:module";
import { fileURLToPath, pathToFileURL } from "node:url";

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
    return typeof stack === "string" ? frames.reduce(withOriginalLocation, stack) : stack;
  };
}

/** Node 20 does not expose its own formatter. */
function formatStack(error: Error, frames: NodeJS.CallSite[]): string {
  const heading = error instanceof Error ? error : Error.prototype.toString.call(error);
  return [heading, ...frames].join("\n    at ");
}

function withOriginalLocation(stack: string, frame: NodeJS.CallSite): string {
  const [file, line, column] = [
    frame.getFileName(),
    frame.getLineNumber(),
    frame.getColumnNumber(),
  ];
  if (!file || line === null || column === null) return stack;
  if (!maps.has(file)) maps.set(file, readMap(file));
  const found = maps.get(file);
  const entry = found?.map.findEntry(line - 1, column - 1);
  if (found === undefined || entry === undefined || !("originalSource" in entry)) return stack;
  const source = new URL(entry.originalSource, found.base);
  const path = source.protocol === "file:" ? fileURLToPath(source) : source.href;
  const original = `${path}:${entry.originalLine + 1}:${entry.originalColumn + 1}`;
  return stack.replace(`${file}:${line}:${column}`, () => original);
}

function readMap(file: string): { map: SourceMap; base: URL } | undefined {
  try {
    if (file.startsWith("node:") || file.includes("/node_modules/")) return undefined;
    const url = file.startsWith("file:") ? new URL(file) : pathToFileURL(file);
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
