import { cpSync, existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { BenchError, root, run } from "./processes.mjs";

const DEBIAN_GOPATH = "/usr/share/gocode";

const commands = { h2load: "nghttp2-client", go: "golang-go", "protoc-gen-go": "protoc-gen-go" };
const libraries = {
  "github.com/jackc/pgx/v4": "golang-github-jackc-pgx-v4-dev",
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
  const opt = ["user", "caller"].map((name) => `M${name}/v1/${name}.proto=bench/gen/${name}/v1`);
  const template = { version: "v2", plugins: [{ local: "protoc-gen-go", out: "src", opt }] };
  const buf = join(root, "node_modules/.bin/buf");
  await run(buf, ["generate", "--template", JSON.stringify(template), "-o", folder], { cwd: root });
  await run("go", ["build", "-trimpath", "-o", `${folder}/`, "./peer", "./load", "./sink"], {
    cwd: source,
    env: {
      ...process.env,
      GO111MODULE: "off",
      CGO_ENABLED: "0",
      GOPATH: [folder, DEBIAN_GOPATH].join(delimiter),
    },
  });
  return { peer: join(folder, "peer"), load: join(folder, "load"), sink: join(folder, "sink") };
}
