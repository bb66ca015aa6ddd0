import { spawn } from "node:child_process";
import { once } from "node:events";
import { closeSync, openSync, readdirSync, readFileSync } from "node:fs";
import { connect, createServer } from "node:net";
import { basename, join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";
import { sum } from "./stats.mjs";

export const root = fileURLToPath(new URL("..", import.meta.url));

/** A failure that its message explains; it is printed without a stack. */
export class BenchError extends Error {}

const children = new Set();
let isEnding = false;

function launch(command, args, options) {
  if (isEnding) throw new BenchError("stopped");
  const child = spawn(command, args, options);
  children.add(child);
  const exited = once(child, "close").finally(() => children.delete(child));
  return { child, exited };
}

/** Ends whatever this run started and has not stopped yet. */
export async function endChildren() {
  isEnding = true;
  await Promise.all([...children].map((child) => child.kill("SIGKILL") && once(child, "close")));
}

/** Runs a command to its end and gives its output. `input` may be a promise. */
export async function run(command, args, { input = "", ...options } = {}) {
  const { child, exited } = launch(command, args, options);
  const output = { stdout: "", stderr: "" };
  for (const name of Object.keys(output))
    child[name].on("data", (data) => {
      output[name] += data;
    });
  // A command that ends without reading its input is judged by its exit code.
  child.stdin.on("error", () => {});
  Promise.resolve(input).then((text) => child.stdin.end(text));
  const [code] = await exited;
  if (code !== 0) throw new BenchError(`${basename(command)} failed: ${output.stderr.trim()}`);
  return output.stdout;
}

/** Polls until `isDone`, or fails with what `explain` says. */
export async function waitUntil(isDone, seconds, explain) {
  const deadline = performance.now() + seconds * 1000;
  while (!(await isDone())) {
    if (performance.now() > deadline) throw new BenchError(explain());
    await sleep(100);
  }
}

async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  await once(server.close(), "close");
  return port;
}

function accepts(port) {
  const socket = connect(port, "127.0.0.1");
  return once(socket, "connect").then(
    () => socket.destroy(),
    () => false,
  );
}

/** Starts a server on loopback with no environment but `env`, and its output in a file. */
export async function startServer(name, [command, ...args], env, folder, isHttp2Only = false) {
  const port = await freePort();
  const url = `http://127.0.0.1:${port}`;
  const logFile = join(folder, `${name}-${port}.log`);
  const log = openSync(logFile, "w");
  const { child, exited } = launch(command, args, {
    env: { ...env, PORT: `${port}` },
    stdio: ["ignore", log, log],
  });
  closeSync(log);

  const notStarted = () => `${name} did not start:\n${readFileSync(logFile, "utf8").slice(-2000)}`;
  const isReady = async () => {
    if (!children.has(child)) throw new BenchError(notStarted());
    return isHttp2Only ? accepts(port) : (await fetch(`${url}/readyz`).catch(() => undefined))?.ok;
  };
  await waitUntil(isReady, 60, notStarted);

  const proc = (pid, file) => readFileSync(`/proc/${pid}/${file}`, "utf8");
  /** The server's process, and then its workers. */
  const pids = () => [
    child.pid,
    ...(proc(child.pid, `task/${child.pid}/children`).match(/\d+/g) ?? []),
  ];
  const megabytes = (field) =>
    pids().map((pid) => (proc(pid, "status").match(`${field}:\\s+(\\d+)`)[1] * 1024) / 1e6);
  // The first field of schedstat is a thread's user and system time, in nanoseconds.
  const cpuSecondsOf = (pid) =>
    sum(
      readdirSync(`/proc/${pid}/task`).map(
        (thread) => Number.parseInt(proc(pid, `task/${thread}/schedstat`), 10) / 1e9,
      ),
    );
  return {
    name,
    port,
    url,
    logFile,
    residentMb: () => megabytes("VmRSS"),
    peakMb: () => megabytes("VmHWM"),
    cpuSeconds: () => sum(pids().map(cpuSecondsOf)),
    async stop() {
      child.kill("SIGTERM");
      await exited;
    },
  };
}
