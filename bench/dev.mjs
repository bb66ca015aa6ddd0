// The edit loop in a new project: from a save to the new answer at the gateway, and the start of a
// service in a test. Run `npm run build`, then `node bench/dev.mjs [rounds]`.
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import * as fs from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath, pathToFileURL } from "node:url";
import { startTest } from "../dist/testing/index.js";

const ROUNDS = Number(process.argv[2] ?? 10);
// A person does not save twice within a second, and dev prepares its next process meanwhile.
const PAUSE_MS = 2000;
const root = fileURLToPath(new URL("..", import.meta.url));
const cli = join(root, "dist/cli/main.js");
const folder = fs.mkdtempSync(join(tmpdir(), "twotier-bench-"));
const cwd = join(folder, "notes");
const rows = {};

async function time(name, work) {
  const start = performance.now();
  const result = await work();
  rows[name] ??= [];
  rows[name].push(Math.round(performance.now() - start));
  return result;
}

function createProject() {
  execFileSync(process.execPath, [cli, "new", "notes"], { cwd: folder });
  fs.mkdirSync(join(cwd, "node_modules"));
  fs.symlinkSync(root, join(cwd, "node_modules/twotier"));
  for (const name of ["@bufbuild", "@types", "typescript"])
    fs.symlinkSync(join(root, "node_modules", name), join(cwd, "node_modules", name));
}

async function gatewayUrlIn(output) {
  for await (const line of createInterface(output)) {
    const url = /^ {2}gateway +(\S+)/.exec(line)?.[1];
    if (url !== undefined) return url;
  }
  throw new Error("twotier dev did not start");
}

async function measureSaves() {
  const ports = ["--user-port=0", "--caller-port=0", "--gateway-port=0"];
  const dev = spawn(process.execPath, [cli, "dev", ...ports], {
    cwd,
    env: { PATH: process.env.PATH, RATE_LIMIT_PER_MINUTE: "1000000" },
    stdio: ["ignore", "pipe", "inherit"],
  });
  const exited = once(dev, "exit");
  try {
    const gateway = await time("first start of dev", () => gatewayUrlIn(dev.stdout));
    dev.stdout.on("data", () => {}).resume();
    const key = fs.readFileSync(join(cwd, ".twotier/api-key"), "utf8").trim();
    const headers = { authorization: `Bearer ${key}` };

    async function save(name, file, pattern, text, path, expected) {
      await sleep(PAUSE_MS);
      const edited = fs.readFileSync(join(cwd, file), "utf8").replace(pattern, text);
      await time(name, async () => {
        fs.writeFileSync(join(cwd, file), edited);
        const signal = AbortSignal.timeout(60_000);
        const answer = async () => (await fetch(gateway + path, { headers, signal })).text();
        while (!(await answer()).includes(expected)) await sleep(20);
      });
    }
    for (let round = 0; round < ROUNDS; round++) {
      const message = `note not found ${round}"`;
      const code = ["src/domain.ts", /note not found.*"/, message];
      await save("code save to answer", ...code, "/api/v1/notes/1", message);
      const path = `/api/v1/list${round}`;
      const proto = ["proto/notes/v1/notes.proto", /get: "\/api\/v1\/\w+"/, `get: "${path}"`];
      await save("proto save to answer", ...proto, path, '"notes":[]');
    }
  } finally {
    dev.kill();
    await exited;
  }
}

async function measureTestStarts() {
  const { default: definition } = await import(pathToFileURL(join(cwd, "dist/service.js")));
  for (let round = 0; round <= ROUNDS; round++) {
    const name = round === 0 ? "first startTest in a process" : "later startTest";
    const service = await time(name, () => startTest(definition));
    await service.client.createNote({ note: { title: "It works" } });
    await service.stop();
  }
}

try {
  createProject();
  await measureSaves();
  await measureTestStarts();
} finally {
  fs.rmSync(folder, { recursive: true, force: true });
}
console.log("| | Median, ms | Slowest, ms | Runs |\n|---|---|---|---|");
for (const [name, times] of Object.entries(rows)) {
  times.sort((one, other) => one - other);
  console.log(`| ${name} | ${times[times.length >> 1]} | ${times.at(-1)} | ${times.length} |`);
}
