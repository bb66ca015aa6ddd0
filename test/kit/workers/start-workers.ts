import { expect, onTestFinished } from "vitest";
import { ask } from "../../support/http.js";
import { startProcess } from "../../support/process.js";

/** Starts a service with two workers, unless `env` says otherwise, and kills it after the test. */
export async function startWorkers(
  service: "user" | "caller" | "gateway",
  env: Record<string, string>,
) {
  const run = await startProcess(service, { WORKERS: "2", ...env });
  onTestFinished(async () => void (await run.stop("SIGKILL")));
  // A connection for each request, so that the workers take turns.
  const send = (path: string, body?: object, headers = {}) =>
    ask(run.url, path, { body, headers: { connection: "close", ...headers } });
  const pidsOf = (message: string) => [
    ...new Set(
      run
        .logs()
        .filter(({ msg }) => msg === message)
        .map(({ pid }) => pid),
    ),
  ];
  await expect.poll(() => pidsOf("listening")).toHaveLength(Number(env.WORKERS ?? 2));
  const metric = async (pattern: string) =>
    Number(
      new RegExp(`^twotier_${pattern}\\S* (\\S+)$`, "m").exec((await send("/metrics")).text)?.[1],
    );
  return { ...run, send, pidsOf, metric };
}
