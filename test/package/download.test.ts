import { execFile } from "node:child_process";
import { createHash } from "node:crypto";
import { once } from "node:events";
import { cpSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { testFolder } from "../local/stack.js";
import { CHECKOUT, run, shellEnv } from "../support/commands.js";

const manifest = { name: "part", version: "1.0.0" };

/** A registry with one package. `fault` says what happens to the nth request for its description. */
async function startRegistry(fault: (nth: number) => "cut" | "missing" | undefined) {
  const cwd = testFolder();
  writeFileSync(join(cwd, "package.json"), JSON.stringify(manifest));
  await run("npm", ["pack"], { cwd });
  const tarball = readFileSync(join(cwd, "part-1.0.0.tgz"));
  const integrity = `sha512-${createHash("sha512").update(tarball).digest("base64")}`;
  let requests = 0;
  const server = createServer((request, response) => {
    if (request.url !== "/part") return void response.end(tarball);
    const dist = { tarball: `${url}/part.tgz`, integrity };
    const body = JSON.stringify({ name: "part", versions: { "1.0.0": { ...manifest, dist } } });
    const kind = fault(++requests);
    response.writeHead(kind === "missing" ? 404 : 200, { "content-length": body.length });
    if (kind === "cut") response.write(body.slice(0, 20), () => response.destroy());
    else response.end(body);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  const url = `http://127.0.0.1:${server.address().port}`;
  return { url, integrity };
}

/** Runs what `npm start` runs first, in a checkout that depends on that package alone. */
async function prepare(fault: Parameters<typeof startRegistry>[0]) {
  const { url, integrity } = await startRegistry(fault);
  const cwd = testFolder();
  mkdirSync(join(cwd, "scripts"));
  for (const file of ["scripts/prepare.mjs", "scripts/download.mjs"]) {
    cpSync(join(CHECKOUT, file), join(cwd, file));
  }
  writeFileSync(
    join(cwd, "scripts/build.mjs"),
    'console.error("built with", import.meta.resolve("part/package.json"));',
  );
  const root = { dependencies: { part: "1.0.0" } };
  const packages = { "": root, "node_modules/part": { version: "1.0.0", integrity } };
  writeFileSync(join(cwd, "package.json"), JSON.stringify(root));
  writeFileSync(join(cwd, "package-lock.json"), JSON.stringify({ lockfileVersion: 3, packages }));
  const env = {
    ...shellEnv,
    npm_config_registry: url,
    npm_config_cache: join(cwd, "cache"),
    npm_config_noproxy: "127.0.0.1",
    npm_config_update_notifier: "false",
  };
  return new Promise<{ code: unknown; stderr: string; retries: number }>((resolve) => {
    execFile(process.execPath, ["scripts/prepare.mjs"], { cwd, env }, (error, _, stderr) =>
      resolve({ code: error?.code ?? 0, stderr, retries: stderr.split("Trying again").length - 1 }),
    );
  });
}

test("an install whose download breaks off is repeated", async () => {
  expect(await prepare((nth) => (nth <= 2 ? "cut" : undefined))).toEqual({
    code: 0,
    retries: 2,
    stderr: expect.stringContaining("built with"),
  });
});

test("one that keeps breaking off ends with npm's own error", async () => {
  expect(await prepare(() => "cut")).toEqual({
    code: 1,
    retries: 3,
    stderr: expect.stringContaining("code ECONNRESET"),
  });
});

test("a refusal is not repeated", async () => {
  expect(await prepare(() => "missing")).toEqual({
    code: 1,
    retries: 0,
    stderr: expect.stringContaining("code E404"),
  });
});
