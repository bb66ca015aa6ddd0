// Import and export: rate and peak memory. Create: with and without the search index.
// Run `npm run build`, then `node bench/users-transfer.mjs [users]`. BENCH_DATABASE_URL is honoured.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createWriteStream, mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { pipeline } from "node:stream/promises";
import { RequestContext } from "../dist/kit/index.js";
import { createDatabase } from "../dist/kit/postgres/database.js";
import { createLogger } from "../dist/kit/telemetry/logger.js";
import { createUsers } from "../dist/services/user/domain/users.js";
import { createUserStore } from "../dist/services/user/store/user-store.js";
import { cli, openPostgres } from "./databases.mjs";

const count = Number(process.argv[2] ?? 1_000_000);
const ROUNDS = 15;
const CREATES_A_ROUND = 3200;
const IN_FLIGHT = 64;
const PLAIN = ["Ada Lovelace", "Alan Turing", "Grace Hopper", "Edsger Dijkstra"];
const OTHER = ["Hélène Müller", "Seán O’Brien", "Пётр Иванов", "山田 太郎", "Łukasz Wójcik"];
const REPORT_PEAK = `data:text/javascript,import { writeSync } from "node:fs";
  process.on("exit", () => writeSync(3, String(process.resourceUsage().maxRSS)))`;

/** The nth user. One in `every` has a name that is not plain ASCII. */
function userOf(n, every) {
  const names = n % every === 0 ? OTHER : PLAIN;
  const fullName = names[Math.floor(n / 5) % names.length];
  return { username: `user${n}`, email: `user${n}@example.com`, fullName, requestId: "" };
}

function* csvLines() {
  yield "username,email,full_name\n";
  for (let n = 1; n <= count; n++) {
    const { username, email, fullName } = userOf(n, 5);
    yield `${username},${email},${fullName}\n`;
  }
}

/** Runs the command, which must account for every user, and prints its rate and peak memory. */
async function measure(title, url, args, output) {
  const started = performance.now();
  const child = spawn(process.execPath, ["--import", REPORT_PEAK, cli, "users", ...args], {
    env: { DATABASE_URL: url },
    stdio: ["ignore", "pipe", "pipe", "pipe"],
  });
  const [stdout, stderr, peak, [code]] = await Promise.all([
    output ? pipeline(child.stdout, createWriteStream(output)) : text(child.stdout),
    text(child.stderr),
    text(child.stdio[3]),
    once(child, "close"),
  ]);
  assert.equal(code, 0, stderr);
  assert.match(stdout ?? stderr, new RegExp(` ${count}\\b`));
  const rate = Math.round(count / ((performance.now() - started) / 1000));
  console.log(`| ${title} | ${rate} users/s | ${Math.round(peak / 1024)} MB |`);
}

/** Calls the domain directly. A transport would add the same to both sides, and hide some of the cost. */
async function compareCreates(title, every, sides) {
  const ratios = [];
  for (let round = 0; round < ROUNDS; round++) {
    const times = new Map();
    for (const side of round % 2 ? sides : sides.toReversed()) {
      const last = side.created + CREATES_A_ROUND;
      const started = performance.now();
      const keepCreating = async () => {
        while (side.created < last)
          await side.users.createUser(userOf(++side.created, every), new RequestContext("bench"));
      };
      await Promise.all(Array.from({ length: IN_FLIGHT }, keepCreating));
      times.set(side, performance.now() - started);
    }
    ratios.push(times.get(sides[0]) / times.get(sides[1]));
  }
  const median = ratios.sort((one, other) => one - other)[ROUNDS >> 1];
  console.log(`| create, ${title} | ${median.toFixed(2)} times as long with the search index | |`);
}

const cleanups = [];
const onExit = (cleanup) => cleanups.push(cleanup);
try {
  const folder = mkdtempSync(join(tmpdir(), "twotier-bench-"));
  onExit(() => rmSync(folder, { recursive: true, force: true }));
  const postgres = await openPostgres(folder, onExit);
  // Databases are told apart by their size, and with no table named they stay empty.
  const emptyDatabase = async (number) => (await postgres.database("product", number, [])).url;
  const [first, second] = [await emptyDatabase(1), await emptyDatabase(2)];
  const [csv, jsonl] = [join(folder, "users.csv"), join(folder, "users.jsonl")];
  await pipeline(csvLines(), createWriteStream(csv));

  console.log(`${count} users, Node ${process.versions.node}, ${postgres.description}\n`);
  console.log("| Work | Speed | Peak memory |\n|---|---|---|");
  await measure("import CSV, --dry-run", first, ["import", csv, "--dry-run"]);
  await measure("import CSV", first, ["import", csv]);
  await measure("the same again, all skipped", first, ["import", csv]);
  await measure("export CSV", first, ["export"], csv);
  await measure("export JSON Lines", first, ["export", "--format", "jsonl"], jsonl);
  await measure("import JSON Lines, --keep-ids", second, ["import", jsonl, "--keep-ids"]);

  const logger = await createLogger({ level: "warn", fd: 2 });
  const sides = [first, second].map((url) => {
    const database = createDatabase({ url, poolSize: 10, logger });
    onExit(() => database.close());
    return { database, users: createUsers(createUserStore(database)), created: count };
  });
  const unlimited = { timeoutMs: Number.POSITIVE_INFINITY };
  await sides[1].database.query("DROP INDEX users_search_forms", [], unlimited);
  for (const { database } of sides) await database.query("VACUUM ANALYZE users", [], unlimited);
  await postgres.checkpoint();
  await compareCreates("ASCII names", Number.POSITIVE_INFINITY, sides);
  await compareCreates("one name in five not ASCII", 5, sides);
  await compareCreates("no name ASCII", 1, sides);
} finally {
  for (const cleanup of cleanups.toReversed()) await cleanup();
}
