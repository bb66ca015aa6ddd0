import { loadOf, showWarnings, withRows } from "./compare.mjs";
import { goLoad } from "./drivers.mjs";
import { call, create, list, restCall, restGet, rpcGet } from "./requests.mjs";
import { startGateway, startProduct } from "./sides.mjs";
import { median, sum, times } from "./stats.mjs";
import { table, whole } from "./table.mjs";

const MOST_MB = 200;
const MOST_GROWTH = 0.1;
const MEMORY_SAMPLES = 200;
const SHOWN_PARTS = 10;

/** Mixed load on user, caller and gateway at once, over connections that stay open throughout. */
export async function soak(bench) {
  const { users: size, soak: minutes } = bench.options;
  const database = await bench.postgres.database("product", size, ["users", "call_logs"]);
  const userServer = await startProduct(bench, "user", "user", database);
  const callerServer = await startProduct(bench, "caller", "caller", database);
  const front = await startGateway(bench, "gateway", database, userServer.url, callerServer.url);
  const servers = [userServer, callerServer, front.server];
  const [user, caller, gateway] = servers.map((server) => ({
    owner: "product",
    size,
    servers: [server],
    headers: server === front.server ? front.headers : {},
  }));

  const pages = await list(user);
  const onePage = { protocol: "rest", path: pages.pathOf(1), expect: '"usr_51"' };
  const seconds = minutes * 60;
  const drive = async (title, side, request, inFlight) => ({
    title,
    inFlight,
    ...(await goLoad.drive(bench, loadOf(side, request, inFlight, seconds))),
  });
  const storing = async (request, start) => {
    const { parts } = await withRows(database, request, async () => {
      const parts = await Promise.all(start());
      return { parts, done: sum(parts.map(({ done }) => done)) };
    });
    return parts;
  };

  const memory = servers.map(() => []);
  const sampleMemory = () => {
    for (const [index, server] of servers.entries())
      memory[index].push(Math.max(...server.residentMb()));
    if (memory[0].length % (MEMORY_SAMPLES / SHOWN_PARTS) === 0)
      console.error(
        servers.map(({ name }, i) => `${name} ${whole(memory[i].at(-1))} MB`).join(", "),
      );
  };
  const timer = setInterval(sampleMemory, (seconds * 1000) / MEMORY_SAMPLES);
  const loads = await Promise.all([
    drive("REST get", user, restGet(user), 12),
    drive("gRPC get", user, rpcGet("grpc")(user), 8),
    drive("Connect get", user, rpcGet("connect")(user), 8),
    drive("list of 50", user, onePage, 4),
    drive("get through the gateway", gateway, restGet(gateway), 12),
    storing(create(user), () => [
      drive("create user", user, create(user), 2),
      drive("create through the gateway", gateway, create(gateway), 2),
    ]),
    storing(call(caller, bench), () => [
      drive("CallExternal", caller, call(caller, bench), 12),
      drive("call through the gateway", gateway, restCall(gateway, bench), 4),
    ]),
  ]).finally(() => clearInterval(timer));
  await pages.sample();

  const memoryRows = servers.map((server, index) => memoryRow(server, memory[index]));
  for (const server of servers.toReversed()) await server.stop();
  servers.forEach(showWarnings);
  const loadRows = loads
    .flat()
    .map(({ title, inFlight, done, rate, p50, p99 }) => [
      title,
      ...[inFlight, done, rate].map(whole),
      ...[p50, p99].map((ms) => ms.toFixed(2)),
    ]);
  return [
    `${minutes} minutes of mixed load from ${goLoad.title}, on ${whole(size)} users at the start.`,
    table(["Work", "In flight", "Requests", "Requests/s", "p50 ms", "p99 ms"], loadRows),
    table(["Service", "MB in each tenth", "Peak MB", "Growth", "Verdict"], memoryRows),
    `With WORKERS, each figure is the largest process's. Met: a peak under ${MOST_MB} MB, and at most ${MOST_GROWTH * 100}% growth from the second quarter's median to the last's.`,
  ].join("\n\n");
}

function memoryRow(server, samples) {
  const part = (index, parts) =>
    median(samples.slice((samples.length * index) / parts, (samples.length * (index + 1)) / parts));
  // The first quarter is left out: the heap is still finding its size.
  const growth = part(3, 4) / part(1, 4) - 1;
  const peak = Math.max(...server.peakMb());
  return [
    server.name,
    times(SHOWN_PARTS, (index) => whole(part(index, SHOWN_PARTS))).join(" "),
    whole(peak),
    `${(growth * 100).toFixed(1)}%`,
    peak < MOST_MB && growth <= MOST_GROWTH ? "met" : "MISSED",
  ];
}
