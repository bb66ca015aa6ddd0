import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { tieToUs } from "../../local/watchdog.js";
import { generate } from "../generate/generate.js";
import { hashFiles, listFiles } from "./files.js";
import { onEachLine, print } from "./output.js";

const TSC_FLAGS = [
  ...["--watch", "--preserveWatchOutput", "--pretty", "false", "--locale", "en"],
  ...["--noEmitOnError", "--sourceMap", "--inlineSourceMap", "false"],
];
const TSC_NOTICES_WITHIN_MS = 50;

export interface Compiler {
  /** Regenerates if a proto has changed, and waits for tsc. Gives whether both succeeded. */
  build(): Promise<boolean>;
  stop(): void;
}

/** Keeps the project's own tsc running in watch mode, and calls `onCompiling` when that starts work. */
export function createCompiler(onCompiling: () => void): Compiler {
  const program = findTsc();
  let tsc: Tsc | undefined;
  let generatedFrom: string | undefined;
  let isStopped = false;

  async function regenerate(): Promise<boolean> {
    const protos = listFiles("proto", ".proto");
    const hash = hashFiles([...protos, "buf.yaml", "buf.lock"]);
    if (protos.length === 0 || hash === generatedFrom) return true;
    try {
      await generate("proto", "src/gen");
      generatedFrom = hash;
      return true;
    } catch (error) {
      print("generate", causeOf(error));
      return false;
    }
  }

  return {
    async build() {
      if (!(await regenerate())) return false;
      if (tsc?.isBehind()) await sleep(TSC_NOTICES_WITHIN_MS);
      await tsc?.compiled();
      if (isStopped) return false;
      // tsc does not watch a project that is close to the root of the file system, such as /app.
      if (tsc === undefined || tsc.isBehind()) {
        tsc?.kill();
        tsc = startTsc(program, onCompiling);
      }
      return tsc.compiled();
    },
    stop() {
      isStopped = true;
      tsc?.kill();
    },
  };
}

interface Tsc {
  /** Waits for the current compilation, if there is one. Gives whether the last one succeeded. */
  compiled(): Promise<boolean>;
  /** Whether it has exited, or the sources have changed since it last began to compile. */
  isBehind(): boolean;
  kill(): void;
}

function startTsc(program: string, onCompiling: () => void): Tsc {
  const hashSources = (): string => hashFiles([...listFiles("src", ".ts"), "tsconfig.json"]);
  let sources: string | undefined;
  let finish: ((ok: boolean) => void) | undefined;
  function begin(): Promise<boolean> {
    sources = hashSources();
    return new Promise((settle) => {
      finish = settle;
    });
  }

  let compiled = begin();
  const child = spawn(process.execPath, [program, ...TSC_FLAGS], { detached: true });
  onEachLine([child.stdout, child.stderr], (line) => {
    const errors = / - Found (\d+) errors?\./.exec(line)?.[1];
    if (errors !== undefined) finish?.(errors === "0");
    else if (line.includes(" - File change detected.")) {
      const finishEarlier = finish;
      compiled = begin();
      void compiled.then(finishEarlier);
      onCompiling();
    } else if (line !== "" && !line.includes(" - Starting compilation")) print("tsc", line);
  });
  child.on("close", () => {
    sources = undefined;
    finish?.(false);
  });
  return {
    compiled: () => compiled,
    isBehind: () => sources !== hashSources(),
    kill: tieToUs(child),
  };
}

function findTsc(): string {
  if (!existsSync("tsconfig.json"))
    throw new StartupError("dev runs in a project's folder, and there is no tsconfig.json here");
  try {
    const manifest = createRequire(resolve("tsconfig.json")).resolve("typescript/package.json");
    return join(dirname(manifest), "bin/tsc");
  } catch {
    throw new StartupError("dev needs the typescript package in this project; run npm install");
  }
}
