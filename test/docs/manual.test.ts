import { exec } from "node:child_process";
import { existsSync, readdirSync, readFileSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { freePort, scratchFolder, spawnCli } from "../support/process.js";
import { definitions } from "../support/settings.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const read = (file: string) => readFileSync(file, "utf8");
const pages = readdirSync("docs", { recursive: true, encoding: "utf8" })
  .filter((name) => name.endsWith(".md"))
  .map((name) => `docs/${name}`);

test.skipIf(findTool("curl") === undefined)(
  "the README's examples give the output that it shows",
  async () => {
    const DATA_DIR = scratchFolder();
    const ports = { 8080: await freePort(), 8081: await freePort(), 8000: await freePort() };
    const up = spawnCli(
      [
        "up",
        "--user-port",
        `${ports[8080]}`,
        "--caller-port",
        `${ports[8081]}`,
        "--gateway-port",
        `${ports[8000]}`,
      ],
      { DATA_DIR },
    );
    onTestFinished(async () => {
      await up.stop();
      rmSync(DATA_DIR, { recursive: true });
    });
    await eventually(() => up.output.stdout.includes("twotier is up"));

    const blocks = [...read("README.md").matchAll(/```console\n(.*?)```/gs)]
      .map(([, block]) => block)
      .join("");
    const examples = blocks
      .replace(/(?<=:)(8080|8081|8000)/g, (port) => ports[port])
      .split(/^\$ /m)
      .slice(1);
    expect(examples).toHaveLength(4);
    for (const example of examples) {
      const [command, ...lines] = example.trim().split("\n");
      // Times and call ids differ from run to run, and … stands for what the README leaves out.
      const shown = lines
        .join("\n")
        .replace(/[\\^$.*+?()[\]{}|]/g, "\\$&")
        .replace(/[\da-f]{8}-[\da-f-]{27}/g, "[\\da-f-]{36}")
        .replace(/\d{10}/g, "\\d{10}")
        .replaceAll("…", ".*");
      const run = async () =>
        (await promisify(exec)(command.replace(".twotier", DATA_DIR))).stdout.trim();
      const check = async () => expect(await run()).toMatch(new RegExp(`^${shown}$`));
      // A call is listed a moment after its reply, so a read may be repeated.
      await (command.includes(" -d ") ? check() : eventually(check));
    }
  },
);

test("the settings table equals the code", () => {
  const rows = [
    ...read("docs/reference/configuration.md").matchAll(/^\| `([A-Z_]+)` \|(?: `(.*?)`)? \|/gm),
  ];
  const inCode = Object.entries(definitions).map(([name, definition]) => [
    name,
    definition.default,
  ]);
  expect(rows.map(([, name, value]) => [name, value]).sort()).toEqual(inCode.sort());
});

test("the index lists every page, and every link leads somewhere", () => {
  for (const page of pages.filter((page) => page !== "docs/README.md"))
    expect(read("docs/README.md")).toContain(`(${page.replace("docs/", "")})`);
  for (const file of ["README.md", "CONTRIBUTING.md", "CHANGELOG.md", ...pages]) {
    for (const [, path, anchor] of read(file).matchAll(/\]\((?!https?:)([^)#]*)(?:#([^)]+))?\)/g)) {
      const target = path === "" ? file : join(dirname(file), path);
      expect(existsSync(target), `${file} links to ${target}`).toBe(true);
      if (anchor === undefined) continue;
      const headings = [...read(target).matchAll(/^#+ (.*)/gm)].map(([, title]) =>
        title
          .toLowerCase()
          .replace(/[^\w -]/g, "")
          .replaceAll(" ", "-"),
      );
      expect(headings, `${file} links to ${target}`).toContain(anchor);
    }
  }
});
