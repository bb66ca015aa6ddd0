import { readFileSync, rmSync } from "node:fs";
import { expect, onTestFinished } from "vitest";
import { scratchFolder, startProcess } from "../support/process.js";
import { createKey, untilHealthy } from "../support/services.js";

export const SEED = Number(process.env.SEED ?? 1);
export type Name = "user" | "caller" | "gateway";

/** The three services as processes of their own, each under a heap cap, ended with the test. */
export async function startCluster(databaseUrl: string, settings: Record<string, string> = {}) {
  const DATA_DIR = scratchFolder();
  const env = {
    DATABASE_URL: databaseUrl,
    DATA_DIR,
    NODE_OPTIONS: "--max-old-space-size=160",
    LOG_LEVEL: "error",
    CALLER_ALLOW_CIDRS: "127.0.0.1",
    CALLER_HOST_RATE: "0",
    INTERNAL_CIDRS: "127.0.0.1",
    RATE_LIMIT_PER_MINUTE: "0",
    ...settings,
  };
  const [user, caller] = await Promise.all([
    startProcess("user", env),
    startProcess("caller", env),
  ]);
  Object.assign(env, { USER_SERVICE_URL: user.url, CALLER_SERVICE_URL: caller.url });
  const apps = { user, caller, gateway: await startProcess("gateway", env) };
  onTestFinished(async () => {
    await Promise.all(Object.values(apps).map((app) => app.stop("SIGKILL")));
    rmSync(DATA_DIR, { recursive: true });
  });
  await untilHealthy(...Object.values(apps));

  /** It has not ended by itself, and has logged no bug. */
  function expectWell(name: Name) {
    const { child, output, logs } = apps[name];
    expect([name, child.exitCode, child.signalCode, output.stderr]).toEqual([name, null, null, ""]);
    expect(logs().filter(({ reason }) => reason === "INTERNAL")).toEqual([]);
  }

  return {
    apps,
    auth: { authorization: `Bearer ${await createKey(databaseUrl)}` },
    async killAndRestart(name: Name) {
      expectWell(name);
      await apps[name].stop("SIGKILL");
      apps[name] = await startProcess(name, { ...env, PORT: apps[name].port });
    },
    /** Resident memory in MB: now, or at its peak. */
    memory(name: Name, field: "VmRSS" | "VmHWM" = "VmRSS") {
      const status = readFileSync(`/proc/${apps[name].child.pid}/status`, "utf8");
      return Number(new RegExp(`${field}:\\s*(\\d+)`).exec(status)?.[1]) / 1024;
    },
    /** A request that was never cleaned up would hold the exit, so this shows that none is left. */
    async expectCleanExit() {
      for (const name of ["gateway", "user", "caller"] as const) {
        expectWell(name);
        expect(await apps[name].stop()).toBe(0);
      }
    },
  };
}
