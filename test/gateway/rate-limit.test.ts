import { spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { type AddressInfo, connect, createServer } from "node:net";
import tls from "node:tls";
import { Redis } from "ioredis";
import { afterAll, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { openRequestCounter } from "../../src/gateway/access/request-counter.js";
import { ask, rawSocket } from "../support/http.js";
import { freePort, scratchFolder } from "../support/process.js";
import { captureLogs, createKey, type Stack, startApp, startStack } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const redisServer = findTool("redis-server");
let stack: Stack;
beforeAll(async () => {
  stack = await startStack({ RATE_LIMIT_PER_MINUTE: "4" });
});
afterAll(() => stack.stop());

const list = (url: string, key: string, headers = {}) =>
  ask(url, "/api/v1/users", { headers: { authorization: `Bearer ${key}`, ...headers } });

/** How many of twelve requests with a new key pass, spread over the gateways. */
async function passed(gateways: { url: string }[], options = {}) {
  const key = await createKey(stack.database.url, options);
  const replies = await Promise.all(
    Array.from({ length: 12 }, (_, n) => list(gateways[n % gateways.length].url, key)),
  );
  return replies.filter(({ status }) => status === 200).length;
}

async function startRedis(port: number, ...moreFlags: string[]) {
  const flags = ["--port", `${port}`, "--bind", "127.0.0.1", "--save", "", ...moreFlags];
  const child = spawn(redisServer as string, flags, { stdio: "ignore" });
  onTestFinished(() => void child.kill("SIGKILL"));
  await eventually(async () => (await rawSocket(`http://127.0.0.1:${port}`)).socket.destroy());
  return child;
}

test("each credential has its own limit, which a new X-Forwarded-For does not reset", async () => {
  const replies = [];
  for (let n = 0; n < 5; n++)
    replies.push(await list(stack.gateway.url, stack.key, { "x-forwarded-for": `127.1.0.${n}` }));
  expect(
    replies.map(
      ({ status, headers }) =>
        `${status} ${headers["ratelimit-remaining"]}/${headers["ratelimit-limit"]}`,
    ),
  ).toEqual(["200 3/4", "200 2/4", "200 1/4", "200 0/4", "429 0/4"]);
  expect(replies[4].json.message).toContain("RATE_LIMIT_PER_MINUTE");
  expect(replies[4].headers["retry-after"]).toBe(replies[4].headers["ratelimit-reset"]);
  expect(Number(replies[4].headers["retry-after"])).toBeGreaterThan(0);

  expect(await passed([stack.gateway])).toBe(4);
  expect(await passed([stack.gateway], { rateLimit: 7 })).toBe(7);
  expect(await passed([stack.gateway], { rateLimit: 0 })).toBe(12);
});

test.skipIf(redisServer === undefined)(
  "two gateways share one limit through Redis, and limit alone while it is away",
  async () => {
    const port = await freePort();
    const redis = await startRedis(port);
    const gateways = await Promise.all(
      [0, 1].map(() =>
        startApp("gateway", { ...stack.gatewayEnv, REDIS_URL: `redis://127.0.0.1:${port}` }),
      ),
    );
    const allSay = (text: string) =>
      eventually(() =>
        gateways.every(
          ({ logs }) =>
            logs.findLast(({ msg }) => msg.startsWith("Redis"))?.msg.includes(text) === true,
        ),
      );
    expect(await passed(gateways)).toBe(4);

    redis.kill("SIGSTOP");
    expect(await passed(gateways)).toBe(8);
    await allSay("limits on its own");
    redis.kill("SIGKILL");
    await once(redis, "exit");
    expect(await passed(gateways)).toBe(8);

    await startRedis(port);
    await allSay("is back");
    expect(await passed(gateways)).toBe(4);
    await Promise.all(gateways.map((gateway) => gateway.stop()));
  },
);

test.skipIf(redisServer === undefined).each(["turns replica", "goes silent"])(
  "counts are shared again after a failover in which the old Redis %s",
  async (fate) => {
    const [oldPort, newPort] = [await freePort(), await freePort()];
    const [oldServer] = [await startRedis(oldPort), await startRedis(newPort)];
    const [oldRedis, newRedis] = [oldPort, newPort].map((port) => new Redis(port, "127.0.0.1"));
    // One address for whichever is the primary. Open connections stay where they are.
    let primary = oldPort;
    const address = createServer((client) => {
      const server = connect(primary, "127.0.0.1").on("error", () => client.destroy());
      client
        .on("error", () => server.destroy())
        .pipe(server)
        .pipe(client);
    }).listen(0, "127.0.0.1");
    await once(address, "listening");
    const url = `redis://127.0.0.1:${(address.address() as AddressInfo).port}`;
    const counter = await openRequestCounter(url, captureLogs().logger);
    onTestFinished(() => {
      counter.close();
      address.close();
      for (const redis of [oldRedis, newRedis]) redis.disconnect();
    });
    const untilCountedIn = (redis: Redis) =>
      eventually(async () => {
        await counter.count("ann");
        return counter.isShared() && (await redis.exists("twotier:rate:ann")) === 1;
      });
    await untilCountedIn(oldRedis);

    if (fate === "goes silent") oldServer.kill("SIGSTOP");
    else await oldRedis.replicaof("127.0.0.1", await freePort());
    await eventually(async () => (await counter.count("ann")) && !counter.isShared());
    primary = newPort;
    await untilCountedIn(newRedis);
  },
);

test.skipIf(redisServer === undefined)(
  "a Redis that is still loading its data does not hold up the start",
  async () => {
    const [port, folder] = [await freePort(), scratchFolder()];
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const first = await startRedis(port, "--dir", folder, "--rdbcompression", "no");
    const redis = new Redis(port, "127.0.0.1");
    await redis.eval("for n = 1, 2000 do redis.call('set', n, string.rep('x', 1024)) end", 0);
    await redis.save();
    redis.disconnect();
    first.kill("SIGKILL");
    await once(first, "exit");
    // 10 ms for each key, and an answer to clients after each.
    const slowly = ["--key-load-delay", "10000", "--loading-process-events-interval-bytes", "1024"];
    await startRedis(port, "--dir", folder, ...slowly);

    const { logs, logger } = captureLogs();
    const counter = await openRequestCounter(`redis://127.0.0.1:${port}`, logger);
    onTestFinished(counter.close);
    expect((await counter.count("ann")).consumedPoints).toBe(1);
    expect([counter.isShared(), logs[0]?.cause]).toEqual([false, expect.stringMatching(/LOADING/)]);
  },
);

test.skipIf(redisServer === undefined)(
  "a Redis user that may not run INFO shares counts, and nothing is printed beside the log",
  async () => {
    const port = await freePort();
    await startRedis(port, "--user", "app", "on", ">a%b", "~twotier:*", "+@all", "-@dangerous");
    const warn = vi.spyOn(console, "warn");
    onTestFinished(() => warn.mockRestore());
    const url = `redis://app:a%25b@127.0.0.1:${port}`;
    const counter = await openRequestCounter(url, captureLogs().logger);
    onTestFinished(counter.close);
    await counter.count("ann");
    expect([counter.isShared(), warn.mock.calls]).toEqual([true, []]);
  },
);

test("a bare % in Redis's password stops the start with a line that says what to do", async () => {
  const REDIS_URL = `redis://:50%off@127.0.0.1:${await freePort()}`;
  await expect(startApp("gateway", { ...stack.gatewayEnv, REDIS_URL })).rejects.toThrow(
    /^REDIS_URL takes .* percent-encoded$/,
  );
});

test("rediss:// names its host in the handshake", async () => {
  const names: string[] = [];
  const server = tls.createServer({
    SNICallback(name, done) {
      names.push(name);
      done(new Error("the name is all that this server wants"));
    },
  });
  await once(server.listen(0, "localhost"), "listening");
  const url = `rediss://localhost:${(server.address() as AddressInfo).port}`;
  const counter = await openRequestCounter(url, captureLogs().logger);
  onTestFinished(() => {
    counter.close();
    server.close();
  });
  await expect.poll(() => names[0]).toBe("localhost");
});
