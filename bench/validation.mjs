// `node bench/validation.mjs [--rounds 5] [--seconds 3]`, after a build. It compares one service with
// and without buf.validate rules, in alternating rounds. It needs h2load.
import { chmodSync, mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { parseArgs } from "node:util";
import { create, createFileRegistry, toBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { compile } from "../dist/cli/generate/compile.js";
import { cli, openPostgres } from "./databases.mjs";
import { h2load } from "./drivers.mjs";
import { endChildren, root, startServer } from "./processes.mjs";
import { headersOf } from "./requests.mjs";
import { median } from "./stats.mjs";
import { table, whole } from "./table.mjs";

const { values } = parseArgs({
  options: { rounds: { type: "string", default: "5" }, seconds: { type: "string", default: "3" } },
});
const PROTO = readFileSync(join(root, "bench/validation/people.proto"), "utf8");
const PERSON = {
  id: "8c0e4f6a-52b1-4f0e-9d57-0a1b2c3d4e5f",
  name: "Ada",
  email: "a@b.example",
  age: 36,
};
const cleanups = [];
const onExit = (cleanup) => cleanups.unshift(cleanup);

async function startSide(folder, name, proto, databaseUrl) {
  mkdirSync(join(folder, name));
  writeFileSync(join(folder, name, "people.proto"), proto);
  const set = create(FileDescriptorSetSchema, { file: await compile(join(folder, name)) });
  const DESCRIPTORS = join(folder, `${name}.binpb`);
  writeFileSync(DESCRIPTORS, toBinary(FileDescriptorSetSchema, set));
  const command = [process.execPath, cli, "serve", join(root, "bench/validation/service.mjs")];
  const env = { DESCRIPTORS, DATABASE_URL: databaseUrl, LOG_LEVEL: "warn", DATA_DIR: folder };
  const server = await startServer(name, command, env, folder);
  return { server, person: createFileRegistry(set).getMessage("people.v1.Person") };
}

function loadOf({ server, person }, protocol, method) {
  const query = new URLSearchParams(
    Object.entries(PERSON).map(([key, value]) => [`person.${key}`, value]),
  );
  return {
    protocol,
    port: server.port,
    path: protocol === "rest" ? `/${method}?${query}` : `/people.v1.PersonService/${method}`,
    headers: headersOf[protocol],
    // The driver sends this text as field 1, and the encoded person happens to be ASCII.
    body: Buffer.from(toBinary(person, create(person, PERSON))).toString(),
    expect: PERSON.id,
    range: 1,
    inFlight: protocol === "rest" ? 16 : 64,
    seconds: Number(values.seconds),
    expectedRate: 1000,
  };
}

/** Returns each side's median rate and processor time. Rounds below 1 warm up. */
async function measure(folder, sides, protocol, method) {
  const cells = sides.map((side) => ({
    ...side,
    load: loadOf(side, protocol, method),
    rounds: [],
  }));
  for (let round = -1; round <= Number(values.rounds); round++) {
    for (const { server, load, rounds } of round % 2 === 0 ? cells : cells.toReversed()) {
      const before = server.cpuSeconds();
      const { rate, done } = await h2load.drive({ folder }, load);
      load.expectedRate = rate;
      if (round > 0) rounds.push({ rate, micros: ((server.cpuSeconds() - before) * 1e6) / done });
    }
  }
  const middle = (rounds, key) => median(rounds.map((round) => round[key]));
  return cells.map(({ rounds }) => ({
    rate: middle(rounds, "rate"),
    micros: middle(rounds, "micros"),
  }));
}

try {
  const folder = mkdtempSync(join(tmpdir(), "twotier-bench-"));
  onExit(() => rmSync(folder, { recursive: true, force: true }));
  // Under root, PostgreSQL runs as another account, which has to reach its data.
  chmodSync(folder, 0o711);
  const { url } = await (await openPostgres(folder, onExit)).database("rules", 0, []);
  const sides = [
    await startSide(folder, "plain", PROTO.replace(/ \[\(buf\.validate.*\]/g, ""), url),
    await startSide(folder, "rules", PROTO, url),
  ];
  const statuses = sides.map(async ({ server }) => (await fetch(`${server.url}/Echo`)).status);
  if (`${await Promise.all(statuses)}` !== "200,400") throw new Error("the rules do not apply");

  const rows = [];
  for (const method of ["Read", "Echo"]) {
    for (const protocol of ["rest", "grpc"]) {
      const [plain, rules] = await measure(folder, sides, protocol, method);
      const figures = [
        plain.rate,
        rules.rate,
        (100 * rules.rate) / plain.rate,
        plain.micros,
        rules.micros,
      ];
      rows.push([`${method}, ${protocol}`, ...figures.map(whole)]);
    }
  }
  console.log(
    table(["Work", "No rules /s", "Rules /s", "Kept %", "No rules µs", "Rules µs"], rows),
  );
} finally {
  await endChildren();
  for (const cleanup of cleanups) await cleanup();
}
