import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync } from "node:fs";
import { type AddressInfo, createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { eventually } from "./wait.js";

export const CLI = fileURLToPath(new URL("../../dist/cli/main.js", import.meta.url));

export const scratchFolder = () => mkdtempSync(join(tmpdir(), "twotier-test-"));

/** Starts the built CLI with these settings and none from the developer's shell. */
export function spawnCli(args: string[], env: Record<string, string> = {}) {
  const child = spawn(process.execPath, [CLI, ...args], {
    env: { PATH: process.env.PATH, HOME: process.env.HOME, ...env },
    stdio: ["ignore", "pipe", "pipe"],
  });
  const output = { stdout: "", stderr: "" };
  for (const name of ["stdout", "stderr"] as const) {
    child[name].setEncoding("utf8").on("data", (text) => {
      output[name] += text;
    });
  }
  const exited = once(child, "close").then(([code]) => code as number | null);
  return {
    child,
    output,
    exited,
    /** The JSON log lines so far. */
    logs: () =>
      output.stdout
        .split("\n")
        .slice(0, -1)
        .filter((line) => line.startsWith("{"))
        .map((line) => JSON.parse(line)),
    /** Signals the process and gives its exit code. */
    stop(signal: NodeJS.Signals = "SIGTERM") {
      child.kill(signal);
      return exited;
    },
  };
}

/** Runs a command to its end. */
export async function runCli(args: string[], env: Record<string, string> = {}) {
  const run = spawnCli(args, env);
  return { code: await run.exited, ...run.output };
}

/** Starts one service on `env.PORT` or a free port, and waits until it listens. */
export async function startProcess(
  service: "user" | "caller" | "gateway",
  env: Record<string, string> = {},
) {
  const port = env.PORT ?? `${await freePort()}`;
  const run = spawnCli([service], { ...env, PORT: port });
  const url = `http://127.0.0.1:${port}`;
  const listens = eventually(
    async () => run.child.exitCode !== null || (await fetch(`${url}/health`)).ok,
  );
  await listens.catch(() => run.stop("SIGKILL"));
  if (run.child.exitCode !== null || run.child.signalCode !== null) {
    throw new Error(`${service} did not start: ${run.output.stderr}${run.output.stdout}`);
  }
  return { ...run, url, port };
}

// A block for each worker, below the embedded database's ports and those that the system hands
// out, so that nothing else takes a port between its choice and its use.
const PORTS_PER_WORKER = 2000;
const firstPort = 12_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 4) * PORTS_PER_WORKER;
let portsTried = Math.floor(Math.random() * PORTS_PER_WORKER);

export async function freePort(): Promise<number> {
  const server = createServer().listen(firstPort + (portsTried++ % PORTS_PER_WORKER), "127.0.0.1");
  try {
    await once(server, "listening");
  } catch {
    return freePort();
  }
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}
