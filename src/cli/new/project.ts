import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { cp, mkdir, mkdtemp, readdir, readFile, rm, stat, writeFile } from "node:fs/promises";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { spellingsOf } from "./names.js";

const PACKAGE = fileURLToPath(new URL("../../..", import.meta.url));
const TEMPLATE = join(PACKAGE, "templates/service");

// npm would drop or obey these files inside twotier's package, so the template uses other names.
const RENAMED: Readonly<Record<string, string>> = {
  _gitignore: ".gitignore",
  _dockerignore: ".dockerignore",
  "_package.json": "package.json",
};

interface Manifest {
  readonly version: string;
  readonly files: readonly string[];
  readonly allowScripts: object;
  readonly dependencies: Readonly<Record<string, string>>;
  readonly devDependencies: Readonly<Record<string, string>>;
}

/** Writes a service's project into the folder `name`, with a tarball of this twotier in vendor/. */
export async function writeProject(name: string): Promise<void> {
  const spellings = spellingsOf(name);
  const existed = existsSync(name);
  if (existed && (await readdir(name).catch(() => [name])).length > 0)
    throw new StartupError(`${name} exists already, and is not an empty folder`);
  const fill = (text: string): string =>
    text.replace(/__([a-zA-Z]+)__/g, (all, key: string) => spellings[key] ?? all);

  try {
    for (const file of await readdir(TEMPLATE, { recursive: true })) {
      if (!(await stat(join(TEMPLATE, file))).isFile()) continue;
      const target = join(name, RENAMED[file] ?? fill(file));
      await mkdir(dirname(target), { recursive: true });
      await writeFile(target, fill(await readFile(join(TEMPLATE, file), "utf8")));
    }
    const own: Manifest = JSON.parse(await readFile(join(PACKAGE, "package.json"), "utf8"));
    await pack(own, resolve(name, "vendor"));
    await addDependencies(join(name, "package.json"), own);
  } catch (error) {
    if (!existed) await rm(name, { recursive: true, force: true });
    throw new StartupError(`${name} could not be written: ${causeOf(error)}`);
  }
}

/** twotier is not on a registry. A tarball in the project is available to its image and its CI too. */
async function pack(own: Manifest, folder: string): Promise<void> {
  const copy = await mkdtemp(join(tmpdir(), "twotier-new-"));
  try {
    for (const path of ["bin", "README.md", ...own.files.filter((one) => !one.startsWith("!"))])
      await cp(join(PACKAGE, path), join(copy, path), { recursive: true });
    // The scripts are removed, because some versions of npm run `prepare` despite --ignore-scripts.
    await writeFile(
      join(copy, "package.json"),
      JSON.stringify({ ...own, scripts: {} }, undefined, 2),
    );
    await mkdir(folder);
    await promisify(execFile)("npm", ["pack", "--silent", "--pack-destination", folder], {
      cwd: copy,
    });
  } finally {
    await rm(copy, { recursive: true, force: true });
  }
}

async function addDependencies(file: string, own: Manifest): Promise<void> {
  const versionsOf = (...names: string[]): object =>
    Object.fromEntries(
      names.map((name) => [name, own.dependencies[name] ?? own.devDependencies[name]]),
    );
  const manifest = {
    ...JSON.parse(await readFile(file, "utf8")),
    dependencies: {
      ...versionsOf("@bufbuild/protobuf"),
      twotier: `file:vendor/twotier-${own.version}.tgz`,
    },
    devDependencies: versionsOf("@types/node", "typescript", "vitest"),
    allowScripts: own.allowScripts,
  };
  await writeFile(file, `${JSON.stringify(manifest, undefined, 2)}\n`);
}
