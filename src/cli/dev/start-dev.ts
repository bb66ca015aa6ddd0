import { existsSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { withCleanup } from "../../kit/app/cleanup.js";
import { appSettings } from "../../kit/app/settings.js";
import { StartupError } from "../../kit/core/errors.js";
import { readSettings } from "../../kit/core/settings.js";
import type { BackendHost } from "../../local/up.js";
import { banner } from "../banner.js";
import { modulesOf } from "../load-module.js";
import { servicePortsOf, type UpFlags, up } from "../up.js";
import { createCompiler } from "./compiler.js";
import { withDotEnv } from "./dot-env.js";
import { listFiles, watchFolders } from "./files.js";
import { hasOwnIssuer, startDevIssuer } from "./issuer.js";
import { createProjectServices } from "./project-services.js";

// One save is often several file events, and "save all" is several saves.
const DEBOUNCE_MS = 25;

/** Runs `up` with the current folder's services, and restarts each when its files change. */
export function startDev(flags: UpFlags, logger: Logger): Promise<{ stop(): Promise<void> }> {
  return withCleanup(async (cleanup) => {
    const shell = { ...process.env };
    // OpenTelemetry reads its settings from process.env.
    const env = Object.assign(process.env, withDotEnv(shell));
    const { DATA_DIR } = readSettings(appSettings, env);
    const ports = servicePortsOf(flags);
    const compiler = createCompiler(onChange);
    cleanup.add(compiler.stop);
    const services = createProjectServices(ports, logger);
    cleanup.add(services.stop);
    const backendUrls = (): string[] => Object.values(services.urls());

    let stopWatching: (() => void) | undefined;
    cleanup.add(() => stopWatching?.());
    /** Folders come and go, so the watches are renewed at each update. */
    function watch(): void {
      const stopEarlier = stopWatching;
      const trees = ["src", "proto", "migrations", ...services.migrationsFolders()];
      stopWatching = watchFolders(trees, onChange);
      stopEarlier?.();
    }

    let host: BackendHost;
    let isStopping = false;
    async function update(built: Promise<boolean>): Promise<void> {
      const isBuilt = await built;
      if (isStopping) return;
      if (!isBuilt) throw new StartupError("the build failed, so no service was restarted");
      const modules = new Set([".", ...(flags.with ?? [])].flatMap(modulesOf));
      await services.update([...modules], withDotEnv(shell), host);
      watch();
    }
    function report(error: unknown): void {
      if (error instanceof StartupError) logger.error(error.message);
      else logger.error({ err: error }, "the update failed");
    }

    // Updates run one at a time, after the start. Saves that arrive meanwhile share the next one.
    let onStarted = (): void => {};
    let queue = new Promise<void>((resolve) => {
      onStarted = resolve;
    });
    let isQueued = false;
    function onChange(): void {
      if (isQueued) return;
      isQueued = true;
      queue = queue.then(applyChanges).catch(report);
    }
    async function applyChanges(): Promise<void> {
      await sleep(DEBOUNCE_MS);
      isQueued = false;
      watch();
      const before = backendUrls().join();
      await update(compiler.build()).catch(report);
      if (backendUrls().join() !== before) await stack.setBackends(backendUrls());
      compiler.preload();
    }

    watch();
    const firstBuild = compiler.build();
    const issuer = hasOwnIssuer(env) ? {} : await startDevIssuer(DATA_DIR, cleanup);
    async function start(given: BackendHost): Promise<string[]> {
      host = given;
      await update(firstBuild).catch(report);
      return backendUrls();
    }
    const backends = { start, stop: services.stop };
    const stack = await up(flags, { env: { ...env, ...issuer }, logger }, { backends });
    cleanup.add(stack.stop);
    cleanup.add(() => {
      isStopping = true;
      compiler.stop();
      services.cancelUpdate();
      return queue;
    });
    onStarted();
    compiler.preload();

    const urls = { ...services.urls(), ...stack.urls };
    console.log(banner({ ...stack, urls }, stack.callerMayUseLoopback));
    for (const name of ports.keys())
      if (!(name in services.urls()))
        logger.warn(`--service-port names ${name}, which is not running`);
    if (existsSync("src/service.ts") && listFiles("src", "/service.ts").length > 0)
      logger.warn("only src/service.ts runs; to run several services, move it to src/NAME/ too");
    return { stop: cleanup.run };
  });
}
