import { type ChildProcess, execFile } from "node:child_process";
import { createRequire } from "node:module";
import { dirname, join } from "node:path";
import { StartupError } from "../../kit/core/errors.js";

export interface RunningProgram {
  readonly child: ChildProcess;
  /** Its standard output. If it fails, this is a StartupError with its standard error. */
  readonly output: Promise<Buffer>;
}

export function startBuf(args: string[], cwd?: string): RunningProgram {
  // This is a script or, if the package's install script has run, the binary itself.
  return start(pathOf("buf"), args, cwd);
}

export function startPlugin(): RunningProgram {
  return start(process.execPath, [pathOf("protoc-gen-es")]);
}

function start(program: string, args: string[], cwd?: string): RunningProgram {
  let child!: ChildProcess;
  const output = new Promise<Buffer>((resolve, reject) => {
    const options = { cwd, encoding: "buffer", maxBuffer: 2 ** 28 } as const;
    child = execFile(program, args, options, (error, stdout, stderr) =>
      error ? reject(new StartupError(`${stderr}`.trim() || error.message)) : resolve(stdout),
    );
  });
  // The caller may await it later, or never. A broken pipe shows in the exit status too.
  output.catch(() => {});
  child.stdin?.on("error", () => {});
  return { child, output };
}

function pathOf(name: "buf" | "protoc-gen-es"): string {
  try {
    const manifest = createRequire(import.meta.url).resolve(`@bufbuild/${name}/package.json`);
    return join(dirname(manifest), "bin", name);
  } catch {
    throw new StartupError(`generate needs @bufbuild/${name}; install without --omit=optional`);
  }
}
