import { fork } from "node:child_process";
import { basename, dirname } from "node:path";
import { tieToUs } from "../../local/watchdog.js";
import { onEachLine, print } from "./output.js";

// A version that is stuck in a loop would otherwise keep the gateway's connections for ever.
const STOP_TIMEOUT_MS = 5000;

export interface LoadedService {
  readonly name: string;
  /** Such as NOTE_SERVICE_URL. */
  readonly urlSetting: string;
  readonly migrationsFolder: string | undefined;
}

/** One version of one service. `load` and `start` return undefined if the process exits instead. */
export interface ServiceProcess {
  load(module: string, env: NodeJS.ProcessEnv): Promise<LoadedService | undefined>;
  /** Returns the URL that it listens on. */
  start(serviceUrls: NodeJS.ProcessEnv): Promise<string | undefined>;
  readonly exited: Promise<unknown>;
  stop(): Promise<void>;
  kill(): void;
}

export function forkServiceProcess(): ServiceProcess {
  const child = fork(new URL("service-main.js", import.meta.url), {
    stdio: ["ignore", "pipe", "pipe", "ipc"],
    // In a process group of its own, Ctrl-C does not reach it before the gateway has drained.
    detached: true,
  });
  const kill = tieToUs(child);
  const exited = new Promise<undefined>((resolve) => child.on("close", () => resolve(undefined)));
  // A message to a process that has exited fails, and `exited` reports that.
  child.on("error", () => {});
  let name = "dev";
  onEachLine([child.stdout, child.stderr], (line) => print(name, line));

  function ask<Reply>(message: object): Promise<Reply | undefined> {
    const reply = new Promise<Reply>((resolve) => child.once("message", resolve));
    child.send(message);
    return Promise.race([reply, exited]);
  }

  return {
    async load(module, env) {
      name = basename(dirname(module).replace(/[/\\]dist$/, ""));
      const loaded = await ask<LoadedService>({ module, env });
      name = loaded?.name ?? name;
      return loaded;
    },
    start: (serviceUrls) => ask(serviceUrls),
    exited,
    kill,
    async stop() {
      child.kill("SIGTERM");
      const timer = setTimeout(kill, STOP_TIMEOUT_MS);
      await exited;
      clearTimeout(timer);
    },
  };
}
