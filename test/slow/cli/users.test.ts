import { once } from "node:events";
import { text } from "node:stream/consumers";
import { expect, test } from "vitest";
import { emptyDatabase, HEADER, rows } from "../../cli/user-commands.js";
import { eventually } from "../../support/wait.js";

test("after a kill, two imports at once add just what is missing, and an export is one snapshot", async () => {
  const database = await emptyDatabase();
  const killed = database.start("import", "-");
  killed.stdin.write(HEADER + rows(0, 100));
  await eventually(async () => (await database.count("users")) === 100);
  killed.kill("SIGKILL");

  const both = [database.start("import"), database.start("import")].map(async (child) => {
    child.stdin.end(HEADER + rows(0, 8000));
    const [summary, [code]] = await Promise.all([text(child.stdout), once(child, "close")]);
    expect(code).toBe(0);
    return Number(/\d+/.exec(summary));
  });
  const [one, other] = await Promise.all(both);
  expect([one + other, await database.count("user_outbox")]).toEqual([7900, 8000]);

  // Its output is far more than a pipe holds, so it is still under way.
  const exporting = database.start("export", "--format", "jsonl");
  await once(exporting.stdout, "readable");
  await database.query("DELETE FROM users");
  expect((await text(exporting.stdout)).match(/\n/g)).toHaveLength(8000);
});

test("export, then import with --keep-ids, gives the same users", async () => {
  const source = await emptyDatabase();
  const jsonl = [
    ["usr_2", "=1+1", "+1@x", "'=cmd|' /C calc'!A0"],
    ["usr_70", "@hélène", "h@x", '\'t Hooft; "G", -'],
    ["usr_9007199254740993", "-", "m@x", ""],
  ]
    .map(([id, username, email, full_name]) => ({
      id,
      username,
      email,
      full_name,
      created_at: 1e9,
      updated_at: 2e9,
    }))
    .map((user) => `${JSON.stringify(user)}\n`)
    .join("");
  expect((await source.import(jsonl, "--keep-ids")).code).toBe(0);
  const csv = await source.export("csv");
  expect(csv).toContain("\nusr_2,'=1+1,'+1@x,''=cmd|' /C calc'!A0,2001-09-09T01:46:40Z,");

  const copy = await emptyDatabase();
  expect(await copy.import(csv, "--keep-ids")).toMatchObject({ code: 0, stderr: "" });
  expect(await copy.export("jsonl")).toBe(jsonl);
  const clashes = await copy.import("id,username,email\n2,x,x@x\n3,-,m@x\n4,y,y@x\n", "--keep-ids");
  expect(clashes.stderr).toMatch(/^line 2: id is taken.*\nline 3: id cannot be kept.*\n$/);
  await copy.import(`${HEADER}new,new@x,\n`);
  expect(await copy.query("SELECT id FROM users WHERE username = 'new'")).toEqual([
    { id: "9007199254740994" },
  ]);
});

test("stray quotes that hide users fail the import", async () => {
  const database = await emptyDatabase();
  const file = 'username,email,notes\nbo,bo@x,"big\nal,al@x,\numa,uma@x,27"\nzed,zed@x,\n';
  expect(await database.import(file)).toMatchObject({
    code: 1,
    stdout: "imported 1, skipped 0 already there, refused 1\n",
    stderr: expect.stringContaining("line 2: a cell in quotes runs on to line 4"),
  });
});
