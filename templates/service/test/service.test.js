import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";

/** Runs the service behind a gateway, on free ports and a new database, until the test ends. */
async function start(t) {
  const DATA_DIR = mkdtempSync(join(tmpdir(), "__name__-"));
  const ports = ["--user-port=0", "--caller-port=0", "--gateway-port=0"];
  const up = spawn("node_modules/.bin/twotier", ["up", "--with", ".", ...ports], {
    env: { PATH: process.env.PATH, HOME: process.env.HOME, DATA_DIR },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(up, "exit");
  t.after(async () => {
    up.kill();
    await exited;
    rmSync(DATA_DIR, { recursive: true });
  });

  for await (const line of createInterface(up.stdout)) {
    const url = /^ {2}gateway +(\S+)/.exec(line)?.[1];
    if (url === undefined) continue;
    up.stdout.on("data", () => {});
    const key = readFileSync(join(DATA_DIR, "api-key"), "utf8").trim();
    return async (method, path, body) => {
      const reply = await fetch(`${url}/api/v1/__name__${path}`, {
        method,
        headers: { authorization: `Bearer ${key}` },
        body: JSON.stringify(body),
      });
      return { status: reply.status, body: await reply.json().catch(() => undefined) };
    };
  }
  throw new Error("twotier up did not start");
}

test("create, get, list, patch and delete", async (t) => {
  const send = await start(t);
  const created = await send("POST", "", { title: "First" });
  assert.deepEqual([created.status, created.body.title], [201, "First"]);
  const path = `/${created.body.id}`;
  assert.deepEqual((await send("GET", path)).body, created.body);
  assert.equal((await send("POST", "", { title: " " })).status, 400);

  const second = await send("POST", "", { title: "Second" });
  const page = (await send("GET", "?page_size=1")).body;
  assert.deepEqual(page.__items__, [created.body]);
  const rest = (await send("GET", `?page_token=${page.next_page_token}`)).body;
  assert.deepEqual(rest, { __items__: [second.body], next_page_token: "" });

  assert.equal((await send("PATCH", path, { title: "Changed" })).body.title, "Changed");
  assert.equal((await send("PATCH", path, {})).body.title, "Changed");
  assert.equal((await send("DELETE", path)).status, 204);
  assert.equal((await send("GET", path)).status, 404);
});
