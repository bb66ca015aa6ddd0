import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { startUp, testFolder } from "../local/stack.js";
import { CHECKOUT, run, shellEnv } from "../support/commands.js";
import { ask } from "../support/http.js";
import { buildReleased } from "./released.js";

test("a project made by 0.2 builds, passes its test and keeps its data on today's package", async () => {
  const [parent, packed] = [testFolder(), testFolder()];
  await run(process.execPath, [await buildReleased("0.2"), "new", "notes"], { cwd: parent });
  const cwd = join(parent, "notes");
  const read = (file: string) => readFileSync(join(cwd, file), "utf8");

  async function start() {
    const command = ["npm", "start", "--"];
    const up = await startUp({ command, cwd, env: shellEnv, dataDir: ".twotier" });
    return {
      send: (path: string, key: string, body?: object) =>
        ask(up.gateway, `/api/v1/${path}`, { body, headers: { authorization: `Bearer ${key}` } }),
      stop: () => up.signalGroup("SIGTERM"),
    };
  }

  const before = await start();
  const key = read(".twotier/api-key").trim();
  const created = await before.send("notes", key, { title: "Before" });
  const rejected = await before.send("notes", key, { title: "" });
  expect([created.status, rejected.status]).toEqual([201, 400]);
  await before.stop();

  await run("npm", ["pack", "--pack-destination", packed]);
  const tarball = join(packed, readdirSync(packed)[0]);
  await run("npm", ["install", "--no-audit", "--no-fund", tarball], { cwd });
  const exports = "dist/kit/index.d.ts";
  expect(read(`node_modules/twotier/${exports}`)).toBe(
    readFileSync(join(CHECKOUT, exports), "utf8"),
  );

  // `npm start` generates the code again and compiles it against today's types.
  const after = await start();
  expect((await after.send("notes/1", key)).text).toBe(created.text);
  expect(await after.send("notes", key, { title: "After" })).toMatchObject({
    status: 201,
    json: { id: "2", title: "After" },
  });
  expect(await after.send("notes", key, { title: "" })).toMatchObject({
    status: 400,
    json: { ...rejected.json, request_id: expect.any(String) },
  });
  await after.stop();
  expect((await run("npm", ["test"], { cwd })).stdout).toMatch(/pass 1\n/);
}, 900_000);
