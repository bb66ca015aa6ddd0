import { spawn } from "node:child_process";
import { EventEmitter, once } from "node:events";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { tieToUs } from "../../local/watchdog.js";
import { generate } from "../generate/generate.js";
import { type RunningProgram, startPlugin } from "../generate/programs.js";
import { hashFiles, listFiles } from "./files.js";
import { onEachLine, print } from "./output.js";

const TSC_FLAGS = [
  ...["--watch", "--preserveWatchOutput", "--pretty", "false", "--locale", "en"],
  ...["--noEmitOnError", "--sourceMap", "--inlineSourceMap", "false"],
];
// A tsc that has not reacted to a change after this long is taken not to be watching.
const TSC_REACTION_TIMEOUT_MS = 400;

export interface Compiler {
  /** Regenerates if a proto has changed, waits for tsc, and prints errors. Returns true on success. */
  build(): Promise<boolean>;
  /** Starts protoc-gen-es for the next build, because loading it takes longer than running it. */
  preload(): void;
  stop(): void;
}

/** Keeps the project's own tsc running in watch mode, and calls `onCompiling` when it starts work. */
export function createCompiler(onCompiling: () => void): Compiler {
  const program = findTsc();
  let tsc: Tsc | undefined;
  let sparePlugin: RunningProgram | undefined;
  let lastGeneration: string | undefined;
  let isStopped = false;

  async function regenerate(): Promise<boolean> {
    const protos = listFiles("proto", ".proto");
    const inputs = hashFiles([...protos, "buf.yaml", "buf.lock"]);
    // The output counts too, so that generated files come back if someone deletes them.
    const generation = (): string => inputs + hashFiles(listFiles("src/gen", "_pb.ts"));
    if (protos.length === 0 || generation() === lastGeneration) return true;
    const plugin = sparePlugin;
    sparePlugin = undefined;
    try {
      await generate("proto", "src/gen", plugin);
      lastGeneration = generation();
      return true;
    } catch (error) {
      print("generate", causeOf(error));
      return false;
    }
  }

  return {
    async build() {
      if (!(await regenerate())) return false;
      const isCurrent = await tsc?.catchUp();
      if (isStopped) return false;
      // tsc does not watch a project that is close to the root of the file system, such as /app.
      if (tsc === undefined || !isCurrent) {
        tsc?.kill();
        tsc = startTsc(program, onCompiling);
        await tsc.catchUp();
      }
      return tsc.report();
    },
    preload() {
      if (!isStopped && lastGeneration !== undefined) sparePlugin ??= startPlugin();
    },
    stop() {
      isStopped = true;
      sparePlugin?.child.kill();
      tsc?.kill();
    },
  };
}

interface Tsc {
  /** Waits until the current sources are compiled. Returns false if tsc has exited or missed a change. */
  catchUp(): Promise<boolean>;
  /** Prints the last compilation's errors, once. Returns true if it succeeded. */
  report(): boolean;
  kill(): void;
}

function startTsc(program: string, onCompiling: () => void): Tsc {
  const hashSources = (): string => hashFiles([...listFiles("src", ".ts"), "tsconfig.json"]);
  const events = new EventEmitter();
  let sources = hashSources();
  let state: "compiling" | "succeeded" | "failed" | "exited" = "compiling";
  // Errors are held back, since those of a compilation that overlapped a save may no longer be true.
  let output: string[] = [];

  const child = spawn(process.execPath, [program, ...TSC_FLAGS], { detached: true });
  onEachLine([child.stdout, child.stderr], (line) => {
    const errors = / - Found (\d+) errors?\./.exec(line)?.[1];
    if (errors !== undefined) {
      state = errors === "0" ? "succeeded" : "failed";
      events.emit("state");
    } else if (line.includes(" - File change detected.")) {
      sources = hashSources();
      state = "compiling";
      output = [];
      events.emit("state");
      onCompiling();
    } else if (line !== "" && !line.includes(" - Starting compilation")) output.push(line);
  });
  child.on("close", () => {
    state = "exited";
    events.emit("state");
  });

  return {
    async catchUp() {
      for (;;) {
        while (state === "compiling") await once(events, "state");
        if (state === "exited") return false;
        if (sources === hashSources()) return true;
        try {
          await once(events, "state", { signal: AbortSignal.timeout(TSC_REACTION_TIMEOUT_MS) });
        } catch {
          return false;
        }
      }
    },
    report() {
      for (const line of output.splice(0)) print("tsc", line);
      return state === "succeeded";
    },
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
