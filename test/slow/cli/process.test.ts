import { rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { expect, onTestFinished, test } from "vitest";
import { freePort, scratchFolder, spawnCli } from "../../support/process.js";
import { eventually } from "../../support/wait.js";

const built = (file: string) => pathToFileURL(join("dist", file)).href;

/** Serves a module whose `create` starts with this code. */
async function serve(code: string, env = {}) {
  const folder = scratchFolder();
  const file = join(folder, "service.mjs");
  writeFileSync(
    file,
    `import { defineService, repeat } from "${built("kit/index.js")}";
     import { CallerService as service } from "${built("gen/caller/v1/caller_pb.js")}";
     const forever = () => new Promise(() => setInterval(() => {}, 1000));
     export default defineService({ name: "fragile", service,
       async create({ logger, onStop, fastify }) {
         logger.info({}, "creating");
         ${code}
         return Object.fromEntries(service.methods.map((one) => [one.localName, async () => ({})]));
       } });`,
  );
  const PORT = `${await freePort()}`;
  const run = spawnCli(["serve", file], { PORT, DATA_DIR: folder, ...env });
  onTestFinished(async () => {
    await run.stop("SIGKILL");
    rmSync(folder, { recursive: true });
  });
  const logged = (text: string) => eventually(() => run.logs().some(({ msg }) => msg === text));
  return { ...run, logged, url: `http://127.0.0.1:${PORT}` };
}

test("errors in a timer and in a forgotten promise are logged, and the process serves on", async () => {
  const run = await serve(`fastify.get("/break", async () => {
    setTimeout(() => { throw new RangeError("in a timer"); });
    Promise.reject(new TypeError("in a promise"));
    return "done";
  });`);
  await run.logged("listening");
  await fetch(`${run.url}/break`);
  const stacks = () => run.logs().flatMap(({ level, err }) => (level === "error" ? err.stack : []));
  await expect.poll(stacks).toHaveLength(2);
  expect(stacks().sort()).toEqual([
    expect.stringMatching(/^RangeError: in a timer\n.*service\.mjs/),
    expect.stringMatching(/^TypeError: in a promise\n.*service\.mjs/),
  ]);
  expect((await fetch(`${run.url}/health`)).status).toBe(200);
  expect(await run.stop()).toBe(0);
});

test("a shutdown waits for repeated work, and takes a doubled Ctrl-C as one", async () => {
  const run = await serve(`onStop(repeat({ name: "work", everyMs: 1, logger, async run(signal) {
    logger.info({}, "run started");
    await new Promise((resolve) => signal.addEventListener("abort", () => setTimeout(resolve, 100)));
    logger.info({}, "run finished");
  } }));`);
  await Promise.all([run.logged("listening"), run.logged("run started")]);
  run.child.kill("SIGINT");
  expect(await run.stop("SIGTERM")).toBe(0);
  expect(run.logs().at(-1).msg).toBe("run finished");
});

test.each([
  ["create", "await forever();", "creating", "1"],
  ["an onStop step", "onStop(forever);", "listening", "1"],
  ["a worker's onStop step", "onStop(forever);", "listening", "2"],
])("a repeated signal ends a process in which %s hangs", async (_, code, line, WORKERS) => {
  const run = await serve(code, { WORKERS });
  await run.logged(line);
  const impatience = setInterval(() => run.child.kill("SIGINT"), 200);
  onTestFinished(() => clearInterval(impatience));
  // The output closes only when the workers, which share it, have exited too.
  expect(await run.exited).toBe(130);
  expect(run.output.stderr).toContain("a second signal (SIGINT)");
});
