// Compiles src/ to dist/, and puts the console and third-party protos there. With --if-stale, only
// when the sources have changed since the last build.
import { spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import * as fs from "node:fs";
import { dirname, join } from "node:path";
import { fileURLToPath } from "node:url";

process.chdir(fileURLToPath(new URL("..", import.meta.url)));
const STAMP = "dist/.sources";
const BIN = "cli/main.js";
const TSC = "node_modules/typescript/bin/tsc";
const CONSOLE = "src/console/browser";

function filesIn(folder) {
  if (!fs.existsSync(folder)) return [];
  const names = fs.readdirSync(folder, { recursive: true });
  return names.filter((name) => fs.statSync(join(folder, name)).isFile()).sort();
}

function read(file) {
  return fs.existsSync(file) ? fs.readFileSync(file, "utf8") : undefined;
}

/** Hashes contents, because modification times are unreliable after a pull or a copy. */
function hashSources() {
  const sources = filesIn("src").map((name) => join("src", name));
  const hash = createHash("sha256");
  const others = ["tsconfig.json", "package-lock.json", "scripts/third-party-protos.mjs"];
  for (const file of [...others, ...sources]) {
    hash.update(`${file}\0${read(file)}\0`);
  }
  return hash.digest("hex");
}

/** Replaces whole files, so that a process which starts meanwhile never loads half of one. */
function publish(fresh) {
  const names = new Set(filesIn(fresh));
  if (!names.has(BIN)) return;
  for (const name of names) {
    const target = join("dist", name);
    if (read(target) === read(join(fresh, name))) continue;
    fs.mkdirSync(dirname(target), { recursive: true });
    fs.renameSync(join(fresh, name), target);
  }
  for (const name of filesIn("dist")) {
    if (!names.has(name)) fs.rmSync(join("dist", name), { force: true });
  }
  fs.chmodSync(join("dist", BIN), 0o755);
}

/** Our protos import these. They are copied in so that the folder compiles alone. */
function copyGoogleProtos() {
  const source = "node_modules/google-proto-files/google/api";
  if (!fs.existsSync(source)) return;
  fs.mkdirSync("proto/google/api", { recursive: true });
  for (const name of ["annotations.proto", "field_behavior.proto", "http.proto"]) {
    const target = join("proto/google/api", name);
    if (read(target) !== read(join(source, name))) fs.copyFileSync(join(source, name), target);
  }
}

function compile(...args) {
  return spawnSync(process.execPath, [TSC, ...args], { stdio: "inherit" }).status === 0;
}

/** Returns true on success. esbuild prints its own errors. */
async function bundleConsole(outdir) {
  const { build } = await import("esbuild");
  return build({
    entryPoints: ["app.tsx", "app.css", "icon.svg"].map((name) => `${CONSOLE}/${name}`),
    outdir,
    bundle: true,
    minify: true,
    format: "esm",
    target: ["chrome123", "firefox124", "safari17.5"],
    loader: { ".svg": "copy" },
    banner: { js: `/*! Includes Preact.\n${read("node_modules/preact/LICENSE")}*/` },
  }).then(
    () => true,
    (error) => (error.errors === undefined ? Promise.reject(error) : false),
  );
}

copyGoogleProtos();
const sources = hashSources();
if (process.argv.includes("--if-stale")) {
  if (read(STAMP) === sources && fs.existsSync(join("dist", BIN))) process.exit(0);
  // An install without dev dependencies runs this too, and has nothing to build with.
  if (!fs.existsSync(TSC)) process.exit(0);
}

fs.mkdirSync("node_modules/.cache", { recursive: true });
const fresh = fs.mkdtempSync("node_modules/.cache/build-");
try {
  const steps = [
    compile("-p", ".", "--outDir", fresh),
    compile("-p", CONSOLE),
    await bundleConsole(join(fresh, "console/assets")),
  ];
  const { writeThirdPartyProtos } = await import("./third-party-protos.mjs");
  writeThirdPartyProtos(join(fresh, "protos"));
  publish(fresh);
  if (steps.includes(false)) process.exitCode = 1;
  else fs.writeFileSync(STAMP, sources);
} finally {
  fs.rmSync(fresh, { recursive: true, force: true });
}
