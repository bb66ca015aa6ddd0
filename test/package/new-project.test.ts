import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, expect, onTestFinished, test } from "vitest";
import { startUp } from "../local/stack.js";
import { run, shellEnv, start } from "../support/commands.js";
import { createTestDatabase } from "../support/database.js";
import { replayDockerfile } from "../support/dockerfile.js";
import { ask } from "../support/http.js";
import { freePort, scratchFolder } from "../support/process.js";
import { createKey, startApp } from "../support/services.js";

const scratch = scratchFolder();
const cwd = join(scratch, "my projects/notes");

beforeAll(async () => {
  await run("npm", ["pack", "--pack-destination", scratch]);
  const tarball = join(scratch, readdirSync(scratch)[0]);
  const [installed, empty] = ["tool", "my projects"].map((name) => join(scratch, name));
  for (const folder of [installed, empty]) mkdirSync(folder);
  writeFileSync(join(installed, "package.json"), "{}");
  await run("npm", ["install", "--no-audit", "--ignore-scripts", tarball], { cwd: installed });
  await run(join(installed, "node_modules/.bin/twotier"), ["new", "notes"], { cwd: empty });
  // The project must not lean on the install that made it.
  for (const path of [installed, tarball]) rmSync(path, { recursive: true });
});
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

test("the service is under 150 lines, its proto and test aside", () => {
  const files = ["src", "migrations"].flatMap((folder) =>
    readdirSync(join(cwd, folder)).map((name) => readFileSync(join(cwd, folder, name), "utf8")),
  );
  expect(files).toHaveLength(4);
  expect(files.join("").split("\n").length).toBeLessThan(150);
});

test("npm run dev installs without a warning and serves a note through the gateway; npm test passes", async () => {
  const up = await startUp({
    command: ["npm", "run", "dev", "--"],
    cwd,
    env: shellEnv,
    dataDir: ".twotier",
  });
  expect(up.output.stderr).not.toMatch(/install-scripts|EBADENGINE/);
  const printToken = "run -s twotier -- token --sub ada --scopes notes:write".split(" ");
  const headers = {
    authorization: `Bearer ${(await run("npm", printToken, { cwd })).stdout.trim()}`,
  };
  expect(
    await ask(up.gateway, "/api/v1/notes", { body: { title: "Hello" }, headers }),
  ).toMatchObject({
    status: 201,
    json: { id: "1", title: "Hello" },
    headers: { location: "/api/v1/notes/1" },
  });
  expect((await ask(up.gateway, "/openapi.json")).text).toContain("Up to 200 characters.");
  up.child.kill("SIGTERM");
  expect(await up.exited).toBe(0);
  expect((await run("npm", ["test"], { cwd })).stdout).toMatch(/Tests.*4 passed/);
});

test("npm start serves the same data", async () => {
  const command = ["npm", "start", "--"];
  const up = await startUp({ command, cwd, env: shellEnv, dataDir: ".twotier" });
  const authorization = `Bearer ${readFileSync(join(cwd, ".twotier/api-key"), "utf8").trim()}`;
  const note = await ask(up.gateway, "/api/v1/notes/1", { headers: { authorization } });
  expect(note.json.title).toBe("Hello");
});

test("its image serves behind a gateway that is told only its URL", async () => {
  const image = await replayDockerfile(join(scratch, "image"), cwd);
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const PORT = `${await freePort()}`;
  const options = {
    cwd: join(image.root, image.workdir),
    env: { ...image.env, PATH: image.path, HOST: "127.0.0.1", PORT, DATABASE_URL: database.url },
  };
  const [program, ...args] = image.entrypoint;
  expect((await run(program, [...args, "migrate", "."], options)).stdout).toBe(
    "applied notes/twotier/idempotency_001.sql\napplied notes/001_notes.sql\n",
  );
  const service = start(program, [...args, ...image.command], options);
  onTestFinished(async () => void (await service.stop("SIGKILL")));
  await expect
    .poll(() => run(image.healthcheck[0], image.healthcheck.slice(1), options))
    .toBeDefined();

  const gateway = await startApp("gateway", {
    DATABASE_URL: database.url,
    BACKEND_URLS: `http://127.0.0.1:${PORT}`,
  });
  onTestFinished(gateway.stop);
  const headers = {
    authorization: `Bearer ${await createKey(database.url, { scopes: ["notes:write"] })}`,
  };
  await expect
    .poll(
      async () =>
        (await ask(gateway.url, "/api/v1/notes", { body: { title: "A" }, headers })).status,
    )
    .toBe(201);
  expect(await service.stop()).toBe(0);
});
