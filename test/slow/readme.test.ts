import { mkdirSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { CHECKOUT, run } from "../support/commands.js";
import { ask } from "../support/http.js";
import { CLI, freePort, scratchFolder } from "../support/process.js";
import { startApp } from "../support/services.js";
import { eventually } from "../support/wait.js";

const PROTO_HEAD = `syntax = "proto3";
package greet.v1;
import "buf/validate/validate.proto";
import "google/api/annotations.proto";
`;

test("the README's proto, handler and client compile and work together", async () => {
  const blocks = readFileSync("README.md", "utf8").matchAll(/```(?:proto|ts)\n(.*?)```/gs);
  const [proto, handler, client] = [...blocks].map(([, code]) => code);
  const PORT = `${await freePort()}`;
  const cwd = scratchFolder();
  onTestFinished(() => rmSync(cwd, { recursive: true }));
  for (const [path, text] of Object.entries({
    "package.json": '{ "type": "module" }',
    "tsconfig.json": readFileSync("templates/service/tsconfig.json", "utf8"),
    "proto/greet/v1/greet.proto": PROTO_HEAD + proto,
    "src/service.ts": handler,
    "src/client.ts": client.replace(":8000", `:${PORT}`),
  })) {
    mkdirSync(dirname(join(cwd, path)), { recursive: true });
    writeFileSync(join(cwd, path), text);
  }
  mkdirSync(join(cwd, "node_modules"));
  symlinkSync(CHECKOUT, join(cwd, "node_modules/twotier"));
  for (const scope of ["@bufbuild", "@connectrpc", "@types"])
    symlinkSync(join(CHECKOUT, "node_modules", scope), join(cwd, "node_modules", scope));
  await run(process.execPath, [CLI, "generate"], { cwd });
  await run(join(CHECKOUT, "node_modules/.bin/tsc"), [], { cwd });

  const service = await startApp((await import(join(cwd, "dist/service.js"))).default);
  onTestFinished(service.stop);
  const env = { PORT, BACKEND_URLS: service.url, INTERNAL_CIDRS: "127.0.0.1" };
  const gateway = await startApp("gateway", env);
  onTestFinished(gateway.stop);
  await eventually(async () => (await ask(gateway.url, "/v1/greetings/Ada")).status === 401);

  expect((await ask(service.url, "/v1/greetings/Ada")).json).toEqual({ text: "Hello, Ada!" });
  expect((await ask(service.url, `/v1/greetings/${"a".repeat(21)}`)).status).toBe(400);
  expect((await run(process.execPath, ["dist/client.js"], { cwd })).stdout).toBe("Hello, Ada!\n");
});
