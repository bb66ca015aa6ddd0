import { execFileSync } from "node:child_process";
import { existsSync, readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { spellingsOf } from "../../src/cli/new/names.js";
import { twotier } from "../cli/command.js";
import { startUp, testFolder } from "../local/stack.js";
import { createTestDatabase, queryOn } from "../support/database.js";
import { ask } from "../support/http.js";
import { CLI, freePort, runCli, spawnCli } from "../support/process.js";
import { untilHealthy } from "../support/services.js";
import { editorIn, linkDependencies } from "./projects.js";

const soon = <Value>(read: () => Value) => expect.poll(read, { timeout: 45_000, interval: 100 });

const protoOf = (name: string, Name: string) => `syntax = "proto3";
package ${name}.v1;
import "google/api/annotations.proto";
service ${Name}Service {
  rpc Say(Empty) returns (Reply) { option (google.api.http) = {get: "/${name}"}; }
}
message Empty {}
message Reply { string text = 1; int32 pid = 2; }
`;

const serviceOf = (name: string, Name: string) => `import { defineService } from "twotier/server";
import { ${Name}Service } from "../gen/${name}_pb.js";
import { suffix } from "../suffix.js";
export default defineService({
  name: "${name}",
  service: ${Name}Service,
  migrations: new URL("../../migrations/${name}", import.meta.url),
  async create({ client }) {
    // start
    return {
      async say(_request, context) {
        return { text: "${name} 1" + suffix, pid: process.pid };
      },
    };
  },
});
`;

/** A project with the services `one` and `two`. */
function twoServices() {
  const cwd = linkDependencies(join(testFolder(), "my project"));
  const editor = editorIn(cwd);
  function addService(name: string, Name: string) {
    editor.write(`proto/${name}.proto`, protoOf(name, Name));
    editor.write(`migrations/${name}/001.sql`, `CREATE TABLE ${name} (id int);`);
    editor.write(`src/${name}/service.ts`, serviceOf(name, Name));
  }
  editor.write("package.json", '{"type":"module"}');
  editor.write("tsconfig.json", readFileSync("templates/service/tsconfig.json", "utf8"));
  editor.write("src/suffix.ts", 'export const suffix = process.env.SUFFIX ?? "";\n');
  addService("one", "One");
  addService("two", "Two");
  return { cwd, addService, ...editor };
}

async function startIn(cwd: string, ...args: string[]) {
  const up = await startUp({ command: [process.execPath, CLI, ...args], cwd, dataDir: ".twotier" });
  const authorization = `Bearer ${readFileSync(join(cwd, ".twotier/api-key"), "utf8").trim()}`;
  const get = (path: string) => ask(up.gateway, path, { headers: { authorization } });
  /** Makes a change, and waits until the output after it has these words. */
  async function after(change: () => void, words: string) {
    const from = up.output.stdout.length;
    change();
    await soon(() => up.output.stdout.slice(from)).toContain(words);
    return up.output.stdout.slice(from);
  }
  return { ...up, get, after, text: async (path: string) => (await get(path)).json?.text };
}

function processes() {
  const lines = execFileSync("ps", ["-A", "-o", "pid=,ppid=,stat="], { encoding: "utf8" });
  return lines
    .trim()
    .split("\n")
    .map((line) => line.trim().split(/ +/))
    .filter(([, , state]) => !state.startsWith("Z"))
    .map(([pid, parent]) => ({ pid: Number(pid), parent: Number(parent) }));
}

/** Returns a function that lists which of today's descendants of a process are still running. */
function descendantsOf(pid: number) {
  const all = processes();
  const family = new Set([pid]);
  for (const member of family)
    for (const { pid, parent } of all) if (parent === member) family.add(pid);
  expect(family.size).toBeGreaterThan(5);
  return () => processes().filter(({ pid }) => family.has(pid));
}

test("a save restarts only what changed, and a bad save leaves the last good version serving", async () => {
  const { cwd, write, replace, addService } = twoServices();
  const [databasePort, servicePort] = [await freePort(), await freePort()];
  const flags = [`--database-port=${databasePort}`, `--service-port=one=${servicePort}`];
  const dev = await startIn(cwd, "dev", ...flags);
  const ONE = "src/one/service.ts";
  const two = (await dev.get("/two")).json;
  expect(two.text).toBe("two 1");
  const databaseUrl = twotier(cwd, "db", "url").trim();
  expect(new URL(databaseUrl).port).toBe(`${databasePort}`);
  const query = queryOn(databaseUrl);

  replace(ONE, "one 1", "one 2");
  await soon(() => dev.text("/one")).toBe("one 2");
  expect((await ask(`http://127.0.0.1:${servicePort}`, "/one")).json.text).toBe("one 2");
  expect(dev.output.stdout).toMatch(/^one +\| .*INFO: request .*"route":"\/one/m);

  const typeError = () => replace(ONE, '"one 2" + suffix', "3");
  expect(await dev.after(typeError, "the build failed")).toMatch(/^tsc +\| src\/one\/service.ts/m);
  expect(await dev.text("/one")).toBe("one 2");

  const throws = 'if (Date.now()) throw new Error("no start");';
  replace(ONE, "// start", throws);
  const failure = await dev.after(() => replace(ONE, "text: 3", 'text: "one 3"'), "did not start");
  expect(failure).toMatch(/no start\n.*src\/one\/service.ts:9:/);
  expect(await dev.text("/one")).toBe("one 2");

  const hangs = 'console.log("hanging"); while (Date.now());';
  await dev.after(() => replace(ONE, throws, hangs), "| hanging");
  replace(ONE, hangs, "// start");
  await soon(() => dev.text("/one")).toBe("one 3");

  const badProto = () => replace("proto/one.proto", "string text", "strung text");
  expect(await dev.after(badProto, "the build failed")).toMatch(/proto\/one.proto:\d+/);
  replace("proto/one.proto", '"/one"', '"/first"');
  replace("proto/one.proto", "strung text", "string text");
  await soon(() => dev.text("/first")).toBe("one 3");
  await dev.after(() => replace("proto/one.proto", '"/first"', '"/two"'), "route skipped");
  await dev.after(() => replace("proto/one.proto", '"/two"', '"/one"'), "back end served");

  rmSync(join(cwd, "src/gen"), { recursive: true });
  await soon(() => existsSync(join(cwd, "src/gen/two_pb.ts"))).toBe(true);

  await dev.after(() => write("migrations/one/002.sql", ""), "002.sql is empty");
  await dev.after(() => write("migrations/one/002.sql", "ALTER TABEL"), "one/002.sql failed");
  expect(await dev.text("/one")).toBe("one 3");
  await dev.after(() => write("migrations/one/002.sql", "ALTER TABLE one ADD b int"), "is ready");
  expect(await query("SELECT b FROM one")).toEqual([]);
  const editApplied = () => replace("migrations/one/002.sql", "ADD b", "ADD c");
  expect(await dev.after(editApplied, "is ready")).toMatch(/WARN.*002\.sql/);
  expect((await dev.get("/two")).json).toEqual(two);
  expect(dev.output.stdout.match(/^gateway .*listening/gm)).toHaveLength(1);

  write(".env", "SUFFIX='!'\n");
  await soon(() => dev.text("/two")).toBe("two 1!");

  addService("three", "Three");
  replace(ONE, "import", 'import { ThreeService } from "../gen/three_pb.js"; import');
  replace(ONE, '"one 3"', "(await client(ThreeService).say({}, context)).text");
  await soon(() => dev.text("/one").catch(() => {})).toBe("three 1!");
  await soon(() => dev.text("/three").catch(() => {})).toBe("three 1!");
  rmSync(join(cwd, "src/two"), { recursive: true });
  await soon(async () => (await dev.get("/two").catch(() => {}))?.status).toBe(404);

  const left = descendantsOf(Number(dev.child.pid));
  expect(await dev.signalGroup("SIGINT")).toBe(0);
  await soon(left).toEqual([]);
  expect(dev.output.stdout).toMatch(/^dev +\| .*shutting down/m);
  expect(dev.output.stdout).not.toMatch(/^\{/m);
});

test("a dev token works from a page on another origin, and kill -9 leaves no process", async () => {
  const { cwd, write, replace } = twoServices();
  const said = "JSON.stringify([context.auth?.subject, context.auth?.claims])";
  replace("src/one/service.ts", '"one 1"', said);
  replace("src/two/service.ts", '"two 1"', 'eval("console.log(`looping`); for (;;);")');
  write(".env", "PUBLIC_RPC=true\n");
  // dev starts in spite of an error, and waits for the fix.
  write("src/broken.ts", "}");
  const dev = await startIn(cwd, "dev");
  rmSync(join(cwd, "src/broken.ts"));

  const claims = ["--claim", "email=ada@example.com", "--claim", "email_verified=true"];
  const tokenIn = (folder: string, scopes: string) =>
    twotier(folder, "token", "--sub", "ada", "--scopes", scopes, ...claims).trim();
  const origin = "http://localhost:5173";
  const say = (token: string) =>
    ask(dev.gateway, "/one.v1.OneService/Say", {
      body: {},
      headers: { origin, authorization: `Bearer ${token}`, "content-type": "application/json" },
    });
  const token = tokenIn(cwd, "two:read,one:read");
  await soon(async () => (await say(token).catch(() => {}))?.status).toBe(200);
  const reply = await say(token);
  expect(reply.headers["access-control-allow-origin"]).toBe("*");
  expect(JSON.parse(reply.json.text)).toEqual([
    "ada",
    { email: "ada@example.com", email_verified: true },
  ]);
  const preflight = await ask(dev.gateway, "/one.v1.OneService/Say", {
    method: "OPTIONS",
    headers: { origin, "access-control-request-method": "POST" },
  });
  expect(preflight.status).toBe(204);
  expect((await say(tokenIn(cwd, "two:read"))).status).toBe(403);
  expect((await say(tokenIn(testFolder(), "one:read"))).status).toBe(401);

  // A service that is stuck in a loop cannot notice that its parent has gone.
  await dev.after(() => void dev.get("/two").catch(() => {}), "| looping");
  const left = descendantsOf(Number(dev.child.pid));
  dev.child.kill("SIGKILL");
  await soon(left).toEqual([]);
  expect(twotier(cwd, "db", "url")).toMatch(/^exit 1: twotier: no embedded database is running/);

  const up = await startIn(cwd, "up", "--with", ".");
  const headers = { authorization: `Bearer ${token}` };
  expect((await ask(up.gateway, "/one", { headers })).status).toBe(401);
  expect((await up.get("/one")).status).toBe(200);
});

test("migrate and serve know a project with several services, and stacks point at .ts lines", async () => {
  const { cwd, replace } = twoServices();
  replace("src/two/service.ts", '"two 1"', 'JSON.parse("{")');
  twotier(cwd, "generate");
  execFileSync("node_modules/.bin/tsc", { cwd, stdio: "inherit" });
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  const env = { DATABASE_URL: database.url, PORT: `${await freePort()}` };
  expect((await runCli(["migrate", cwd], env)).stdout).toBe(
    "applied one/001.sql\napplied two/001.sql\n",
  );
  expect(twotier(cwd, "serve", ".")).toContain("several services; give one of dist/one, dist/two");

  const service = spawnCli(["serve", join(cwd, "dist/two")], env);
  onTestFinished(async () => void (await service.stop()));
  const url = `http://127.0.0.1:${env.PORT}`;
  await untilHealthy({ url });
  expect((await ask(url, "/two")).status).toBe(500);
  await soon(() => service.output.stdout).toContain("my project/src/two/service.ts:12:");
});

test("dev runs a project that version 0.2 wrote", async () => {
  const cwd = linkDependencies(testFolder());
  const git = (...args: string[]) => execFileSync("git", args, { encoding: "utf8" });
  const spellings = spellingsOf("notes");
  const fill = (text: string) => text.replace(/__([a-zA-Z]+)__/g, (_, key) => spellings[key]);
  const { write, replace } = editorIn(cwd);
  const template = "de04ee4:templates/service";
  for (const file of git("ls-tree", "-r", "--name-only", template).trim().split("\n"))
    write(fill(file).replace("_package", "package"), fill(git("show", `${template}/${file}`)));

  const dev = await startIn(cwd, "dev");
  expect((await dev.get("/api/v1/notes/1")).text).toContain("note not found");
  replace("src/domain.ts", "note not found", "no such note");
  await soon(async () => (await dev.get("/api/v1/notes/1")).text).toContain("no such note");
});
