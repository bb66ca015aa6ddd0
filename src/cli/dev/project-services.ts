import { relative } from "node:path";
import type { Logger } from "../../kit/core/logger.js";
import { type BackendHost, refuseDuplicateNames } from "../../local/up.js";
import { hashFiles, importedFiles, listFiles } from "./files.js";
import { type Forwarder, startForwarder } from "./forwarder.js";
import { forkServiceProcess, type LoadedService, type ServiceProcess } from "./service-process.js";

const CHECK_SUPERSEDED_EVERY_MS = 1000;

/** One module of the project, across all its versions. */
interface Slot {
  readonly module: string;
  loaded?: LoadedService;
  forwarder?: Forwarder;
  url?: string;
  serving?: { process: ServiceProcess; port: number; inputs: string };
}

/** The project's services, each in a process of its own. */
export interface ProjectServices {
  /**
   * Starts a new version of each service whose files have changed. The old version serves until the
   * new one listens, and stays if that fails. Calls must not overlap.
   */
  update(modules: readonly string[], env: NodeJS.ProcessEnv, host: BackendHost): Promise<void>;
  /** Returns the URLs by service name. A service keeps its URL across restarts. */
  urls(): Record<string, string>;
  migrationsFolders(): string[];
  /** Kills the versions that are still starting, which ends an `update` that waits for them. */
  cancelUpdate(): void;
  stop(): Promise<void>;
}

export function createProjectServices(
  ports: ReadonlyMap<string, number>,
  logger: Logger,
): ProjectServices {
  let slots: Slot[] = [];
  // Starting Node and loading the kit take longer than the rest of a restart, so that is done ahead.
  let spare: ServiceProcess | undefined = forkServiceProcess();
  const starting = new Map<Slot, { process: ServiceProcess; inputs: string }>();
  const stopping = new Set<Promise<void>>();

  function retire(slot: Slot): void {
    const stopped = slot.serving?.process.stop();
    slot.serving = undefined;
    if (stopped === undefined) return;
    stopping.add(stopped);
    void stopped.then(() => stopping.delete(stopped));
  }

  function remove(slot: Slot): void {
    slot.forwarder?.close();
    retire(slot);
  }

  async function load(slot: Slot, env: NodeJS.ProcessEnv): Promise<void> {
    const process = spare ?? forkServiceProcess();
    spare = undefined;
    const code = codeOf(slot);
    const version = { process, inputs: code + migrationsOf(slot) };
    starting.set(slot, version);
    const loaded = await process.load(slot.module, env);
    if (loaded === undefined) return reportFailure(slot);
    slot.loaded = loaded;
    version.inputs = code + migrationsOf(slot);
    slot.forwarder ??= await startForwarder(ports.get(loaded.name) ?? 0, () => slot.serving?.port);
    slot.url = `${env.TLS_CERT_FILE?.trim() ? "https" : "http"}://127.0.0.1:${slot.forwarder.port}`;
  }

  async function start(slot: Slot, process: ServiceProcess, inputs: string): Promise<void> {
    const settings = slots.flatMap(({ loaded, url }) => (loaded ? [[loaded.urlSetting, url]] : []));
    const url = await process.start(Object.fromEntries(settings));
    if (url === undefined) return reportFailure(slot);
    starting.delete(slot);
    retire(slot);
    slot.serving = { process, port: Number(new URL(url).port), inputs };
    logger.info({ url: slot.url }, `${nameOf(slot)} is ready`);
    void process.exited.then(() => {
      if (slot.serving?.process !== process) return;
      slot.serving = undefined;
      logger.error({}, `${nameOf(slot)} has exited; it starts again with the next save`);
    });
  }

  function reportFailure(slot: Slot): void {
    starting.delete(slot);
    const outcome = slot.serving ? "its last good version keeps serving" : "fix it and save";
    logger.error({}, `${nameOf(slot)} did not start; ${outcome}`);
  }

  function cancelUpdate(): void {
    for (const { process } of starting.values()) process.kill();
  }

  return {
    async update(modules, env, host) {
      for (const slot of slots) if (!modules.includes(slot.module)) remove(slot);
      slots = modules.map((module) => slots.find((slot) => slot.module === module) ?? { module });
      const changed = slots.filter((slot) => slot.serving?.inputs !== inputsOf(slot));
      // A version that hangs at its start must not block the save that fixes it.
      const timer = setInterval(() => {
        for (const [slot, { process, inputs }] of starting)
          if (inputsOf(slot) !== inputs) process.kill();
      }, CHECK_SUPERSEDED_EVERY_MS);
      try {
        // All are loaded before any starts, because each needs the URL settings of the others.
        const settings = { ...host.settingsFor(env), HOST: "127.0.0.1", PORT: "0" };
        await Promise.all(changed.map((slot) => load(slot, settings)));
        const names = slots.flatMap(({ loaded }) =>
          loaded ? [loaded.name, loaded.urlSetting] : [],
        );
        refuseDuplicateNames([...host.takenNames, ...names]);
        await Promise.all(
          [...starting].map(([slot, next]) => start(slot, next.process, next.inputs)),
        );
      } finally {
        clearInterval(timer);
        cancelUpdate();
        starting.clear();
        spare ??= forkServiceProcess();
      }
    },
    urls: () =>
      Object.fromEntries(slots.flatMap((slot) => (slot.url ? [[nameOf(slot), slot.url]] : []))),
    migrationsFolders: () => slots.flatMap(({ loaded }) => loaded?.migrationsFolder ?? []),
    cancelUpdate,
    async stop() {
      spare?.kill();
      for (const slot of slots) remove(slot);
      await Promise.all([...stopping, spare?.exited]);
    },
  };
}

function nameOf({ loaded, module }: Slot): string {
  return loaded?.name ?? relative(".", module);
}

/** A hash of everything whose change needs a restart. */
function inputsOf(slot: Slot): string {
  return codeOf(slot) + migrationsOf(slot);
}

function codeOf({ module }: Slot): string {
  return hashFiles([...importedFiles(module), ".env", "package-lock.json"]);
}

function migrationsOf({ loaded }: Slot): string {
  return hashFiles(loaded?.migrationsFolder ? listFiles(loaded.migrationsFolder, ".sql") : []);
}
