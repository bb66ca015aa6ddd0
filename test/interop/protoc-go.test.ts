import { execFileSync } from "node:child_process";
import { readFileSync, rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { scratchFolder } from "../support/process.js";
import { findTool } from "../support/tools.js";

const go = findTool("go");
const protoc = findTool("protoc");

test.skipIf(!go || !protoc)("protoc --go_out needs no mapping, and keeps the Go names", () => {
  const folder = scratchFolder();
  onTestFinished(() => rmSync(folder, { recursive: true }));
  // Debian's package of the generator excludes one that the benchmark needs, so it is built here.
  const generator = join(folder, "protoc-gen-go");
  const env = { ...process.env, GO111MODULE: "off", CGO_ENABLED: "0", GOPATH: "/usr/share/gocode" };
  const source = "google.golang.org/protobuf/cmd/protoc-gen-go";
  execFileSync(go, ["build", "-trimpath", "-o", generator, source], { env });

  const protos = ["user/v1/user", "caller/v1/caller", "twotier/v1/options"];
  const flags = ["-Iproto", `--plugin=${generator}`, `--go_out=${folder}`];
  execFileSync(protoc, [...flags, ...protos.map((name) => `${name}.proto`)]);
  for (const name of protos) {
    const code = readFileSync(join(folder, "github.com/example/api", `${name}.pb.go`), "utf8");
    expect(code).toContain(`\npackage ${name.split("/")[0]}v1\n`);
  }
});
