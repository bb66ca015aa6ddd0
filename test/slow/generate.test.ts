import { createHash } from "node:crypto";
import { mkdirSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { file_buf_validate_validate } from "@bufbuild/protovalidate/gen/buf/validate/validate_pb.js";
import { expect, onTestFinished, test } from "vitest";
import { compile } from "../../src/cli/generate/compile.js";
import { testFolder } from "../local/stack.js";
import { CHECKOUT, run, shellEnv } from "../support/commands.js";
import { startHttpServer } from "../support/http.js";
import { CLI } from "../support/process.js";

function project(files: Record<string, string>) {
  const cwd = testFolder();
  const write = (name: string, content: string) => {
    mkdirSync(dirname(join(cwd, name)), { recursive: true });
    writeFileSync(join(cwd, name), content);
  };
  for (const [name, content] of Object.entries(files)) write(name, content);
  const env = { ...shellEnv, BUF_CACHE_DIR: join(cwd, "cache"), HTTPS_PROXY: "", https_proxy: "" };
  return {
    cwd,
    write,
    generate: () => run(process.execPath, [CLI, "generate"], { cwd, env }),
    generated: () => protosIn(join(cwd, "src/gen"), "_pb.ts"),
    code: (name: string) => readFileSync(join(cwd, "src/gen", `${name}_pb.ts`), "utf8"),
  };
}

const protosIn = (folder: string, ending: string) =>
  readdirSync(folder, { recursive: true })
    .filter((name) => name.endsWith(ending))
    .map((name) => name.slice(0, -ending.length))
    .sort();

const proto = (name: string, imports: string[], body = "") =>
  `syntax = "proto3"; package ${name}; ${imports.map((one) => `import "${one}.proto";`).join("")} ${body}`;

test("the usual third-party imports resolve, and only imported files get code", async () => {
  const google = protosIn(join(CHECKOUT, "node_modules/google-proto-files"), ".proto").filter(
    (name) => /^google\/(api\/\w+$|rpc\/|type\/|longrunning\/)/.test(name),
  );
  expect(google.length).toBeGreaterThan(50);
  const imports = [...google, "buf/validate/validate"];
  const { generate, generated, write, cwd } = project({ "proto/a.proto": proto("a", imports) });
  await generate();
  expect(generated()).toEqual(["a", ...imports].sort());

  const writtenAt = () => statSync(join(cwd, "src/gen/google/type/money_pb.ts")).mtimeMs;
  const before = writtenAt();
  write("proto/a.proto", proto("a", ["google/type/money"]));
  await generate();
  expect(generated()).toEqual(["a", "google/type/money"]);
  expect(writtenAt()).toBe(before);
});

test("the printed validate.proto declares what the validator's descriptor does", async () => {
  const { cwd } = project({ "proto/a.proto": proto("a", ["buf/validate/validate"]) });
  const printed = (await compile(join(cwd, "proto"))).find(({ name }) => name.startsWith("buf/"));
  const outline = (parent) => ({
    fields: [...(parent.field ?? []), ...parent.extension]
      .map((f) => [f.name, f.number, f.label, f.type, f.typeName, f.oneofIndex, f.extendee].join())
      .sort(),
    ranges: parent.extensionRange?.map(({ start, end }) => [start, end]),
    enums: parent.enumType.map(({ value }) => value.map(({ name, number }) => [name, number])),
    messages: (parent.messageType ?? parent.nestedType).map((one) => [one.name, outline(one)]),
  });
  expect(outline(printed)).toEqual(outline(file_buf_validate_validate.proto));
});

test("a project's copy of a proto wins, also where a shipped proto imports it", async () => {
  const { generate, code } = project({
    "proto/a.proto": proto("a", ["google/longrunning/operations"]),
    "proto/google/rpc/status.proto": proto("google.rpc", [], "message Status { bool mine = 1; }"),
  });
  await generate();
  expect(code("google/rpc/status")).toContain("mine: boolean");
});

/** A project that depends on a module of a registry on this machine, which is never of any use. */
async function projectWithDependency(imports: string[]) {
  const registry = await startHttpServer((_, response) => response.end());
  onTestFinished(() => registry.stop());
  const name = `${new URL(registry.url).host}/acme/money`;
  const commit = "0123456789abcdef0123456789abcdef";
  const money = proto("google.type", [], "message Money { bool from_dependency = 1; }");
  const hash = (text: string) =>
    createHash("shake256", { outputLength: 64 }).update(text).digest("hex");
  const digest = hash(`shake256:${hash(`shake256:${hash(money)}  google/type/money.proto\n`)}`);
  const made = project({
    "buf.yaml": `{version: v2, modules: [{path: proto}, {path: vendor}], deps: ["${name}"]}`,
    "buf.lock": `{version: v2, deps: [{name: "${name}", commit: "${commit}", digest: "b5:${digest}"}]}`,
    "proto/a.proto": proto("a", imports),
    "vendor/acme/used.proto": proto("acme", []),
    "vendor/acme/unused.proto": proto("acme", []),
  });
  const fillCache = () => {
    const folder = `cache/v3/modules/b5/${name}/${commit}`;
    made.write(`${folder}/module.yaml`, "{version: v1, files_dir: files}");
    made.write(`${folder}/files/google/type/money.proto`, money);
  };
  return { ...made, fillCache };
}

test("the modules and dependencies of a buf.yaml come before the shipped protos", async () => {
  const imports = ["acme/used", "google/type/money", "twotier/v1/options"];
  const { generate, generated, code, fillCache } = await projectWithDependency(imports);
  fillCache();
  await generate();
  expect(generated()).toEqual(["a", ...imports]);
  expect(code("google/type/money")).toContain("fromDependency");
});

test("if a dependency cannot be fetched, it warns and uses the shipped protos", async () => {
  const { generate, code } = await projectWithDependency(["google/type/money"]);
  expect((await generate()).stderr).toContain("generating without the dependencies in buf.yaml");
  expect(code("google/type/money")).toContain("currencyCode");
});
