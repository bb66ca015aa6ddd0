// `node scripts/install-node.mjs 24 FOLDER` installs Node 24 as FOLDER/bin/node, for the checks that
// need the image's version. It takes conda-forge's build, or npm's if micromamba is not installed.
import { spawnSync } from "node:child_process";
import { existsSync, mkdirSync, symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { npmWithRetries } from "./download.mjs";

const major = process.argv[2];
const folder = resolve(process.argv[3]);
const link = join(folder, "bin/node");

/** Returns the folder that has the new Node in its `bin`. */
function install() {
  const prefix = join(folder, "download");
  const channel = ["--override-channels", "--channel", "conda-forge"];
  const create = ["create", "--yes", "--quiet", "--prefix", prefix, ...channel, `nodejs=${major}`];
  const { status, error } = spawnSync("micromamba", create, { stdio: ["ignore", 2, 2] });
  if (status === 0) return prefix;
  if (error?.code !== "ENOENT") process.exit(1);

  const name = `node-${process.platform}-${process.arch}`;
  if (npmWithRetries(["install", "--prefix", prefix, "--no-audit", `${name}@${major}`]) !== 0)
    process.exit(1);
  return join(prefix, "node_modules", name);
}

if (!existsSync(link)) {
  mkdirSync(join(folder, "bin"), { recursive: true });
  // Only `node` is linked, because conda's folder also has programs such as its own openssl.
  symlinkSync(join(install(), "bin/node"), link);
}
