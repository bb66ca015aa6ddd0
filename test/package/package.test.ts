import {
  appendFileSync,
  cpSync,
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { afterAll, beforeAll, expect, test } from "vitest";
import { postgresHasStopped, spawnUp, startUp, testFolder } from "../local/stack.js";
import { CHECKOUT, copySources, run, shellEnv } from "../support/commands.js";
import { scratchFolder } from "../support/process.js";

// Of mode 700, like a home folder.
const scratch = scratchFolder();
const clone = join(scratch, "my clone");
const repository = join(scratch, "repository");

beforeAll(async () => {
  await copySources(repository);
  const git = (...args: string[]) => run("git", args, { cwd: repository });
  await git("init");
  await git("add", ".");
  await git("-c", "user.name=test", "-c", "user.email=test@example.com", "commit", "-m", "Test");
  await git("clone", ".", clone);
});

afterAll(() => rmSync(scratch, { recursive: true, force: true }));

function npmStart() {
  const env = { ...shellEnv, NODE_ENV: "production" };
  return startUp({ command: ["npm", "start", "--"], cwd: clone, env, dataDir: ".twotier" });
}

test("npm start sets a fresh clone up, and later redoes only what has changed", async () => {
  const first = await npmStart();
  expect(first.output.stderr).toMatch(/^Installing dependencies…\s+added \d+ packages.*\n$/);
  expect(await first.addUser("ada")).toBe(201);
  first.child.kill("SIGTERM");
  expect(await first.exited).toBe(0);
  expect(postgresHasStopped(join(clone, ".twotier"))).toBe(true);

  const builtAt = () => statSync(join(clone, "dist/.sources")).mtimeMs;
  const before = builtAt();
  const second = await npmStart();
  expect([second.output.stderr, builtAt()]).toEqual(["", before]);
  expect(await second.signalGroup("SIGINT")).toBe(0);

  // As after a pull that changes a source file and adds a dependency.
  appendFileSync(join(clone, "src/cli/banner.ts"), 'console.log("pulled");\n');
  rmSync(join(clone, "node_modules/commander"), { recursive: true });
  const third = await npmStart();
  expect(third.output.stdout).toContain("pulled");
  expect(await third.usernames()).toEqual(["ada"]);
  expect((await run("git", ["status", "--short"], { cwd: clone })).stdout).toBe(
    " M src/cli/banner.ts\n",
  );
});

/** A new project that has installed the package. */
async function install(...args: string[]) {
  const cwd = join(testFolder(), "my app");
  mkdirSync(cwd);
  writeFileSync(join(cwd, "package.json"), '{"type":"module"}');
  await run("npm", ["install", "--no-audit", ...args], { cwd });
  return { cwd, command: [join(cwd, "node_modules/.bin/twotier"), "up"], dataDir: ".twotier" };
}

test("from npm pack, with scripts blocked: up, the client, its types and the protos", async () => {
  await run("npm", ["pack", "--pack-destination", scratch]);
  const tarball = join(scratch, String(readdirSync(scratch).find((name) => name.endsWith(".tgz"))));
  const project = await install("--ignore-scripts", tarball, "@types/node@20");
  const { cwd } = project;
  const up = await startUp(project);
  expect(await up.addUser("ada")).toBe(201);

  const installed = join(cwd, "node_modules/twotier");
  expect(["src", "test"].filter((name) => existsSync(join(installed, name)))).toEqual([]);
  cpSync(join(CHECKOUT, "examples/greeter"), join(cwd, "greeter"), { recursive: true });
  const greeter = { cwd: join(cwd, "greeter") };
  await run(project.command[0], ["generate"], greeter);
  await run(join(CHECKOUT, "node_modules/.bin/tsc"), [], greeter);
  await run(join(CHECKOUT, "node_modules/.bin/buf"), ["build", join(installed, "proto")], { cwd });

  // With the server's code gone, the client can only work if it loads none of it.
  for (const name of readdirSync(join(installed, "dist"))) {
    if (name !== "client" && name !== "gen")
      rmSync(join(installed, "dist", name), { recursive: true });
  }
  const script = `
    import { createUserClient } from "twotier/client";
    const { user } = await createUserClient({ baseUrl: "${up.user}" }).getUser({ id: "usr_1" });
    console.log(JSON.stringify([user.username, import.meta.resolve("twotier/proto/user/v1/user.proto")]));`;
  const { stdout } = await run(process.execPath, ["--input-type=module", "-e", script], { cwd });
  const [username, proto] = JSON.parse(stdout);
  expect(username).toBe("ada");
  expect(readFileSync(new URL(proto), "utf8")).toContain("service UserService");
});

const gitUrl = `git+${pathToFileURL(repository)}`;

test("from a git URL: it is built, and up runs", async () => {
  const up = await startUp(await install(gitUrl));
  expect(await up.addUser("ada")).toBe(201);
});

test("from a git URL with scripts blocked: up runs, or one line says what to do", async () => {
  const project = await install("--ignore-scripts", gitUrl);
  // Some versions of npm build a git dependency in spite of the flag.
  if (existsSync(join(project.cwd, "node_modules/twotier/dist"))) {
    expect(await (await startUp(project)).addUser("ada")).toBe(201);
    return;
  }
  const up = await spawnUp(project);
  expect(await up.exited).toBe(1);
  expect(up.output.stderr).toMatch(/^twotier: not built.*npm pack.*\n$/);
});
