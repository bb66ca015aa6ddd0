import {
  chmodSync,
  cpSync,
  lstatSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  statSync,
} from "node:fs";
import { basename, join, posix } from "node:path";
import { CHECKOUT, run, shellEnv } from "./commands.js";

/** A stage of the Dockerfile, with a folder standing in for its root. */
export interface Stage {
  root: string;
  workdir: string;
  env: Record<string, string>;
  /** The stage's /usr/local/bin, and the base image's Node. */
  path: string;
  user?: string;
  entrypoint: string[];
  command: string[];
  healthcheck: string[];
}

const linesOf = (context: string, file: string) =>
  readFileSync(join(context, file), "utf8")
    .split("\n")
    .filter((line) => line !== "" && !line.startsWith("#"));

/** Follows the Dockerfile without an engine. An instruction that it does not know is an error. */
export async function replayDockerfile(scratch: string, context = CHECKOUT): Promise<Stage> {
  const stages = new Map<string, Stage>();
  let stage!: Stage;
  for (const line of linesOf(context, "Dockerfile")) {
    const [instruction, ...words] = line.split(" ");
    const rest = words.join(" ");
    switch (instruction) {
      case "FROM": {
        const name = words[2] ?? "image";
        stage = await baseStage(scratch, name, words[0]);
        stages.set(name, stage);
        break;
      }
      case "WORKDIR":
        stage.workdir = rest;
        mkdirSync(join(stage.root, rest), { recursive: true });
        break;
      case "COPY":
        copy(stage, words, stages, context);
        break;
      case "RUN":
        await run("sh", ["-c", `umask 022 && ${rebase(rest, stage)}`], {
          cwd: join(stage.root, stage.workdir),
          env: { ...shellEnv, ...stage.env, PATH: `${stage.path}:${shellEnv.PATH}` },
        });
        break;
      case "ENV":
        Object.assign(stage.env, Object.fromEntries(words.map((word) => word.split(/=(.*)/))));
        break;
      case "USER":
        stage.user = rest;
        break;
      case "ENTRYPOINT":
        stage.entrypoint = JSON.parse(rest);
        break;
      case "HEALTHCHECK":
        stage.healthcheck = JSON.parse(rest.slice(rest.indexOf("[")));
        break;
      case "CMD":
        stage.command = JSON.parse(rest);
        break;
      case "EXPOSE":
        break;
      default:
        throw new Error(`cannot replay: ${line}`);
    }
  }
  refuseUnreadable(stage);
  return stage;
}

/** The base image's version of Node stands in for that image. */
async function baseStage(scratch: string, name: string, image: string): Promise<Stage> {
  const major = /^node:(\d+)-slim$/.exec(image)?.[1];
  if (major === undefined) throw new Error(`cannot replay the base image ${image}`);
  const prefix = join(scratch, `node-${major}`);
  await run(process.execPath, [join(CHECKOUT, "scripts/install-node.mjs"), major, prefix]);
  const root = join(scratch, name);
  mkdirSync(join(root, "usr/local/bin"), { recursive: true });
  const path = `${root}/usr/local/bin:${prefix}/bin`;
  return { root, workdir: "/", env: {}, path, entrypoint: [], command: [], healthcheck: [] };
}

/** Points a command's absolute paths into the stage. Only root can give files away. */
function rebase(command: string, { root }: Stage) {
  const moved = command.replace(/(?<= )\//g, () => `'${root}'/`);
  return process.getuid?.() === 0 ? moved : moved.replace(/chown \S+/, "chown $(id -u)");
}

function copy(stage: Stage, words: string[], stages: Map<string, Stage>, context: string) {
  const fromName = /^--from=(.*)/.exec(words[0])?.[1];
  const from = fromName === undefined ? context : stages.get(fromName)?.root;
  if (from === undefined) throw new Error(`no stage named ${fromName}`);
  const target = join(stage.root, posix.resolve(stage.workdir, words[words.length - 1]));
  const allowed = linesOf(context, ".dockerignore")
    .filter((line) => line.startsWith("!"))
    .map((line) => new RegExp(`^${line.slice(1).replace("*", ".*")}$`));
  const isSent = (source: string) => allowed.some((pattern) => pattern.test(source.split("/")[0]));
  if (fromName === undefined && words[0] === ".") {
    for (const name of readdirSync(from).filter(isSent)) {
      cpSync(join(from, name), join(target, name), { recursive: true });
      makePrivate(join(target, name));
    }
    return;
  }
  for (const source of words.slice(fromName === undefined ? 0 : 1, -1)) {
    if (fromName === undefined && !isSent(source)) {
      throw new Error(`.dockerignore keeps ${source} from the builder`);
    }
    const intoFolder = words.at(-1)?.endsWith("/") && statSync(join(from, source)).isFile();
    const copied = intoFolder ? join(target, basename(source)) : target;
    cpSync(join(from, source), copied, { recursive: true, verbatimSymlinks: true });
    if (fromName === undefined) makePrivate(copied);
  }
}

const treeOf = (path: string) => [
  path,
  ...(statSync(path).isDirectory() ? readdirSync(path, { recursive: true }) : []).map((name) =>
    join(path, `${name}`),
  ),
];

/** Gives copied files the modes that they have in a checkout made under `umask 077`. */
function makePrivate(path: string) {
  for (const file of treeOf(path)) chmodSync(file, statSync(file).mode & 0o700);
}

/** Root owns the image's files, so its account can read only those that everybody can. */
function refuseUnreadable({ root, workdir }: Stage) {
  const file = treeOf(join(root, workdir)).find((path) => (lstatSync(path).mode & 0o004) === 0);
  if (file !== undefined) throw new Error(`the image's account cannot read ${file}`);
}
