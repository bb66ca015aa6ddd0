import { expect, test } from "vitest";

import { emptyDatabase, HEADER, rows } from "./user-commands.js";

test("bad rows are reported and the rest go in, as a dry run foretells", async () => {
  const database = await emptyDatabase();
  const file = `${HEADER}ada,ada@x,Ada\nbob,nowhere,\n${rows(0, 3000)}ADA,other@x,\nada,ADA@x,Eve\n`;
  const dry = await database.import(file, "--dry-run");
  expect(await database.count("pg_tables WHERE schemaname = 'public'")).toBe(0);
  const real = await database.import(file);
  expect(real).toEqual({
    code: 1,
    stdout: "imported 3001, skipped 1 already there, refused 2\n",
    stderr: `line 3: email must have text on both sides of an @
line 3004: username is taken by another user
line 3005: already there with another full_name, which stays
`,
  });
  expect(dry).toEqual({
    ...real,
    stdout: real.stdout.replace("imported", "dry run: would import"),
  });
  expect(await database.count("user_outbox WHERE type = 'created'")).toBe(3001);
  expect(await database.count("users WHERE username = 'user' || id - 2")).toBe(3000);
});
