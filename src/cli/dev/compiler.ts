import { spawn } from "node:child_process";
import { existsSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, join, resolve } from "node:path";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { tieToUs } from "../../local/watchdog.js";
import { generate } from "../generate/generate.js";
import { hashFiles, listFiles } from "./files.js";
import { onEachLine, print } from "./output.js";

const TSC_FLAGS = [
  ...["--watch", "--preserveWatchOutput", "--pretty", "false", "--locale", "en"],
  ...["--noEmitOnError", "--sourceMap", "--inlineSourceMap", "false"],
];

export interface Compiler {
  /** Regenerates if a proto has changed, and waits for tsc. Gives whether both succeeded. */
  build(): Promise<boolean>;
  stop(): void;
}

/** Keeps the project's own tsc running. It watches the sources itself, and we hear when it starts. */
export function createCompiler(onCompiling: () => void): Compiler {
  const tsc = findTsc();
  let generatedFrom: string | undefined;
  let killTsc: (() => void) | undefined;
  let isStopped = false;
  let compiled: Promise<boolean> = Promise.resolve(false);
  let finish: ((ok: boolean) => void) | undefined;

  function begin(): void {
    if (finish !== undefined) return;
    compiled = new Promise((settle) => {
      finish = (ok) => {
        finish = undefined;
        settle(ok);
      };
    });
  }

  function startTsc(): void {
    begin();
    const child = spawn(process.execPath, [tsc, ...TSC_FLAGS], { detached: true });
    killTsc = tieToUs(child);
    onEachLine([child.stdout, child.stderr], (line) => {
      const errors = / - Found (\d+) errors?\./.exec(line)?.[1];
      if (errors !== undefined) finish?.(errors === "0");
      else if (line.includes(" - File change detected.")) {
        begin();
        onCompiling();
      } else if (line !== "" && !line.includes(" - Starting compilation")) print("tsc", line);
    });
    child.on("close", () => {
      killTsc = undefined;
      finish?.(false);
      if (!isStopped) print("tsc", "tsc has exited; it starts again with the next save");
    });
  }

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
      if (!(await regenerate()) || isStopped) return false;
      if (killTsc === undefined) startTsc();
      return compiled;
    },
    stop() {
      isStopped = true;
      killTsc?.();
    },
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
