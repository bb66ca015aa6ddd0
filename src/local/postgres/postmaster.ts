import { spawnSync } from "node:child_process";
import { randomInt } from "node:crypto";
import { readFile, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { StartupError } from "../../kit/core/errors.js";
import { type Cluster, type Program, runProgram } from "./program.js";

/** PostgreSQL's main process, accepting connections. */
export interface Postmaster extends Program {
  readonly port: number;
  stop(): Promise<void>;
}

export interface PostmasterOptions {
  /** Default: any free one. */
  readonly port?: number;
  readonly settings?: Readonly<Record<string, string>>;
}

const PATIENCE_MS = 30_000;
const PORT_IN_USE = /could not create any TCP/;
// The workers of a killed server have not noticed yet.
const MEMORY_IN_USE = /shared memory block .* still in use/;

export async function startPostmaster(
  cluster: Cluster,
  options: PostmasterOptions = {},
): Promise<Postmaster> {
  const pidFile = join(cluster.folder, "data", "postmaster.pid");
  // On the command line, this tells our server from a stranger that was given its process id.
  const { dev, ino } = await stat(cluster.folder, { bigint: true });
  const name = `twotier-${dev}-${ino}-db`;
  const deadline = Date.now() + PATIENCE_MS;
  await stopOrphan(pidFile, name, deadline);

  for (;;) {
    // PostgreSQL would take any process with the old id for a rival. Its check of shared memory
    // still keeps two servers off one folder.
    await rm(pidFile, { force: true });
    // Below the ports of outgoing connections, so that none takes it during a restart.
    const port = options.port ?? randomInt(20_000, 32_000);
    const settings = {
      cluster_name: name,
      port,
      listen_addresses: "127.0.0.1",
      unix_socket_directories: "",
      // Keeps users' values out of the log.
      log_error_verbosity: "terse",
      log_min_error_statement: "panic",
      ...options.settings,
    };
    const program = runProgram(cluster, "postgres", (path) => [
      ...["-D", join(path, "data")],
      ...Object.entries(settings).flatMap(([key, value]) => ["-c", `${key}=${value}`]),
    ]);
    if (await becomesReady(program, pidFile))
      return { ...program, port, stop: () => stop(program) };
    const { complaint } = await program.ended;
    if (PORT_IN_USE.test(complaint) && options.port !== undefined)
      throw new StartupError(`the embedded database cannot listen on port ${port}; is it in use?`);
    if (!(PORT_IN_USE.test(complaint) || MEMORY_IN_USE.test(complaint)) || Date.now() > deadline) {
      throw new StartupError(
        `the embedded database in ${cluster.folder} did not start: ${complaint}`,
      );
    }
    await sleep(200);
  }
}

/** No time limit: recovery after a crash takes as long as it takes. */
async function becomesReady(program: Program, pidFile: string): Promise<boolean> {
  let running = true;
  void program.ended.then(() => {
    running = false;
  });
  while (running) {
    const { pid, status } = await readPidFile(pidFile);
    if (pid === program.pid && status === "ready") return true;
    await sleep(20);
  }
  return false;
}

async function stop(program: Program): Promise<void> {
  program.signal("SIGINT");
  // SIGQUIT skips the checkpoint. No commit is lost: the next start replays the log.
  const timer = setTimeout(program.signal, PATIENCE_MS, "SIGQUIT");
  await program.ended;
  clearTimeout(timer);
}

async function stopOrphan(pidFile: string, name: string, deadline: number): Promise<void> {
  const { pid } = await readPidFile(pidFile);
  while (pid > 0 && (await commandLineOf(pid)).includes(name)) {
    if (Date.now() > deadline) {
      throw new StartupError(
        `the embedded database of an earlier run (process ${pid}) does not stop`,
      );
    }
    try {
      process.kill(pid, "SIGINT");
    } catch {
      // It has just ended, or it is not ours to stop; the next round tells which.
    }
    await sleep(100);
  }
}

async function readPidFile(file: string): Promise<{ pid: number; status: string | undefined }> {
  const lines = (await readFile(file, "utf8").catch(() => "")).split("\n");
  return { pid: Number(lines[0]), status: lines[7]?.trim() };
}

async function commandLineOf(pid: number): Promise<string> {
  if (process.platform === "linux") return readFile(`/proc/${pid}/cmdline`, "utf8").catch(() => "");
  return (
    spawnSync("ps", ["-ww", "-o", "command=", "-p", `${pid}`], { encoding: "utf8" }).stdout ?? ""
  );
}
