import { readdirSync, readFileSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { CHECKOUT, run } from "../support/commands.js";
import { editorIn, newProject } from "./projects.js";

const EXAMPLE = join(CHECKOUT, "examples/uptime");
const read = (...path: string[]) => readFileSync(join(...path), "utf8");
const tutorial = read(CHECKOUT, "docs/guides/tutorial.md");

/** The example's own files in these folders, without the generated ones. */
const filesIn = (...folders: string[]) =>
  folders.flatMap((folder) =>
    readdirSync(join(EXAMPLE, folder), { recursive: true, encoding: "utf8" })
      .filter((name) => /\.\w+$/.test(name) && !/^(gen|dist)\//.test(name))
      .map((name) => join(folder, name)),
  );

/** A code block belongs to the file whose name ends the paragraph before it. */
const editsIn = (text: string) =>
  [...text.matchAll(/`(\S*\.\w+)`:\n\n```(\w+)\n(.*?)^```/gms)].map(([, file, language, code]) => ({
    file,
    language,
    code,
  }));

/** The text that a part of a diff stands for, without the lines that have this sign. */
const sideOf = (hunk: string, sign: string) =>
  hunk.replace(new RegExp(`^[${sign}].*\n`, "gm"), "").replace(/^[ +-]/gm, "");

test("each step of the tutorial compiles, and the result is the example", async () => {
  const cwd = newProject("uptime");
  for (const name of ["@connectrpc", "vite"])
    symlinkSync(join(CHECKOUT, "node_modules", name), join(cwd, "node_modules", name));
  const editor = editorIn(cwd);
  const [clearSample] = /^rm -r .*\nmkdir .*/m.exec(tutorial);
  await run("sh", ["-ec", clearSample], { cwd });

  for (const step of tutorial.split(/^## /m)) {
    const edits = editsIn(step);
    for (const { file, language, code } of edits) {
      if (language !== "diff") editor.write(file, code);
      else
        for (const hunk of code.split("@@\n"))
          editor.replace(file, sideOf(hunk, "+"), sideOf(hunk, "-"));
    }
    if (edits.some(({ file }) => file.startsWith("src/")))
      await run("npm", ["run", "build"], { cwd });
  }

  const shown = editsIn(tutorial).map(({ file }) => file);
  for (const file of new Set([...shown, ...filesIn("proto", "migrations", "src", "web")]))
    expect(read(cwd, file), file).toBe(read(EXAMPLE, file === ".env" ? ".env.example" : file));
  expect((await run("npm", ["test"], { cwd })).stdout).toMatch(/Tests.*1 passed/);
});

test("the example's two services take at most 250 lines", () => {
  const code = filesIn("src").map((file) => read(EXAMPLE, file));
  expect(code.join("").match(/\n/g).length).toBeLessThanOrEqual(250);
});
