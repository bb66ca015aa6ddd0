import { randomUUID } from "node:crypto";
import { cpSync, existsSync } from "node:fs";
import { delimiter, dirname, join } from "node:path";
import { BenchError, root, run } from "./processes.mjs";

const DEBIAN_GOPATH = "/usr/share/gocode";

const PROTOS = [
  "user/v1/user.proto",
  "caller/v1/caller.proto",
  "twotier/v1/options.proto",
  ...["annotations", "field_behavior", "http"].map((name) => `google/api/${name}.proto`),
];

const OLD_FIELD_MASK =
  "Mgoogle/protobuf/field_mask.proto=google.golang.org/genproto/protobuf/field_mask";

const commands = { h2load: "nghttp2-client", go: "golang-go" };
const libraries = {
  "github.com/jackc/pgx/v4": "golang-github-jackc-pgx-v4-dev",
  "github.com/grpc-ecosystem/grpc-gateway": "golang-github-grpc-ecosystem-grpc-gateway-dev",
  "google.golang.org/grpc": "golang-google-grpc-dev",
  "golang.org/x/net": "golang-golang-x-net-dev",
  "google.golang.org/protobuf": "golang-google-protobuf-dev",
};

export function requireTools() {
  if (process.platform !== "linux")
    throw new BenchError("it needs Linux: it reads /proc, and builds from Debian's Go packages");
  const absent = (packages, folders) =>
    Object.entries(packages)
      .filter(([name]) => !folders.some((folder) => existsSync(join(folder, name))))
      .map(([, debianPackage]) => debianPackage);
  const missing = [
    ...absent(commands, (process.env.PATH ?? "").split(delimiter)),
    ...absent(libraries, [join(DEBIAN_GOPATH, "src")]),
  ];
  if (missing.length > 0)
    throw new BenchError(`tools are missing; on Debian: apt-get install ${missing.join(" ")}`);
  if (!existsSync(join(root, "dist/cli/main.js")))
    throw new BenchError("twotier is not built; run npm run build");
}

/** Builds the programs of bench/go offline, with messages generated from proto/. */
export async function buildGo(folder) {
  const source = join(folder, "src/bench");
  cpSync(join(root, "bench/go"), source, { recursive: true });
  const GOPATH = [folder, DEBIAN_GOPATH].join(delimiter);
  const env = { ...process.env, GO111MODULE: "off", CGO_ENABLED: "0", GOPATH };
  async function build(name, from = `./${name}`) {
    await run("go", ["build", "-trimpath", "-o", join(folder, name), from], { cwd: source, env });
    return join(folder, name);
  }
  /** Debian's packages of the generators exclude each other, so they are built here too. */
  async function generate(generator, into, args, more = []) {
    const mapped = PROTOS.map((file) => `M${file}=bench/${into}/${dirname(file)}`);
    const local = await build(`generator-${randomUUID()}`, generator);
    const opt = ["paths=source_relative", ...mapped, ...more];
    const template = JSON.stringify({ version: "v2", plugins: [{ local, out: into, opt }] });
    const buf = join(root, "node_modules/.bin/buf");
    await run(buf, ["generate", "--template", template, "-o", source, ...args], { cwd: root });
  }

  await generate("google.golang.org/protobuf/cmd/protoc-gen-go", "gen", []);
  // grpc-gateway 1 goes with the older generator.
  const forGateway = ["--exclude-path", "proto/caller"];
  await generate("github.com/golang/protobuf/protoc-gen-go", "gateway/gen", forGateway, [
    "plugins=grpc",
    OLD_FIELD_MASK,
  ]);
  await generate(
    "github.com/grpc-ecosystem/grpc-gateway/protoc-gen-grpc-gateway",
    "gateway/gen",
    forGateway,
  );
  const programs = {};
  for (const name of ["peer", "gateway", "load", "sink"]) programs[name] = await build(name);
  return programs;
}
