import { execFileSync } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { twotier } from "../cli/command.js";
import { testFolder } from "../local/stack.js";
import { run } from "../support/commands.js";
import { editorIn, newProject } from "./projects.js";

const TEST = `import { test } from "node:test";
import { startTest } from "twotier/testing";
import definition from "./service.js";

test("it serves", async () => {
  const { client, database, stop } = await startTest(definition);
  await client.createNote({ note: { title: "A" } });
  const [row] = await database.query<{ name: string }>("SELECT current_setting('cluster_name') AS name");
  console.log("server", row.name);
  await database.query("DROP TABLE notes");
  await client.createNote({ note: { title: "B" } }).catch(() => {});
  if (process.argv.includes("kill")) process.kill(process.pid, "SIGKILL");
  await stop();
});
`;

test("startTest works under node:test and leaves nothing behind; the guide's code compiles", async () => {
  const cwd = newProject("notes");
  const { write } = editorIn(cwd);
  write("src/serves.ts", TEST);
  const guide = readFileSync("docs/guides/testing.md", "utf8");
  const [first, ...later] = [...guide.matchAll(/```ts\n(.*?)```/gs)].map(([, code]) => code);
  const blocks = later.map((code) => `{\n${code.replace(/^import .*\n/gm, "")}}`);
  const names = `import { UserService } from "twotier/client";
    declare const service: import("twotier/testing").RunningTest<typeof definition.service>;
    // @ts-expect-error A client has the request's type.
    service.client.getNote({ id: 1 });
    // @ts-expect-error A fake has its service's type.
    startTest(definition, { fakes: [{ service: UserService, api: { getUser: async () => ({ user: 1 }) } }] });`;
  write("test/guide.ts", [first, names, ...blocks].join("\n"));
  twotier(cwd, "generate");
  for (const project of [".", "test"])
    execFileSync("node_modules/.bin/tsc", ["-p", project], { cwd, stdio: "inherit" });

  for (const ending of ["exit", "kill"]) {
    const TMPDIR = testFolder();
    const env = { PATH: process.env.PATH, TMPDIR };
    const { stdout, stderr } = await run(
      "sh",
      ["-c", `"$0" dist/serves.js ${ending}; echo status $?`, process.execPath],
      { cwd, env },
    );
    expect(stdout).toContain(ending === "exit" ? "status 0" : "status 137");
    expect(stderr).toMatch(/notes\/src\/store\.ts:\d+/);
    // Where the installed programs cannot be run, their copy stays for the next run.
    const folders = () =>
      readdirSync(TMPDIR).filter((name) => !name.startsWith("twotier-postgres-"));
    if (ending === "exit") expect(folders()).toEqual([]);
    await expect.poll(folders).toEqual([]);
    const server = /server (twotier-\S+)/.exec(stdout)?.[1];
    expect(server).toBeDefined();
    await expect
      .poll(async () => (await run("ps", ["-Awwo", "command"])).stdout)
      .not.toContain(server);
  }
});
