import { spawn } from "node:child_process";
import { once } from "node:events";
import { rmSync } from "node:fs";
import { Redis } from "ioredis";
import { expect, onTestFinished, test } from "vitest";
import { openRequestCounter } from "../../src/gateway/access/request-counter.js";
import { rawSocket } from "../support/http.js";
import { startPostgresServer } from "../support/postgres-server.js";
import { freePort, scratchFolder } from "../support/process.js";
import { captureLogs, createKey, startApp, untilHealthy } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const redisServer = findTool("redis-server");

test("a gateway warns if it reads its keys from a standby", async () => {
  const primary = await startPostgresServer();
  onTestFinished(primary.stop);
  await createKey(primary.url);
  const standby = await primary.copy({ standby: true });
  onTestFinished(standby.stop);

  const USER_SERVICE_URL = `http://127.0.0.1:${await freePort()}`;
  async function startGateway(DATABASE_URL: string) {
    const env = { DATABASE_URL, USER_SERVICE_URL, CALLER_SERVICE_URL: USER_SERVICE_URL };
    const gateway = await startApp("gateway", env);
    onTestFinished(gateway.stop);
    await untilHealthy(gateway);
    return () => gateway.logs.filter(({ msg }) => msg.includes("from a standby"));
  }
  const [onPrimary, onStandby] = [await startGateway(primary.url), await startGateway(standby.url)];
  await eventually(() => expect(onStandby()).toMatchObject([{ level: "warn" }]));
  expect(onPrimary()).toEqual([]);
});

async function startClusterNode() {
  const [port, busPort, folder] = [await freePort(), await freePort(), scratchFolder()];
  const flags = `--bind 127.0.0.1 --port ${port} --cluster-enabled yes --cluster-port ${busPort}`;
  const child = spawn(redisServer as string, flags.split(" "), { cwd: folder, stdio: "ignore" });
  const exited = once(child, "exit");
  onTestFinished(async () => {
    child.kill("SIGKILL");
    await exited;
    rmSync(folder, { recursive: true });
  });
  await eventually(async () => (await rawSocket(`http://127.0.0.1:${port}`)).socket.destroy());
  const redis = new Redis(port, "127.0.0.1");
  onTestFinished(() => redis.disconnect());
  return { port, busPort, redis };
}

test.skipIf(redisServer === undefined)(
  "with a node of a Redis Cluster, the gateway says once that it limits alone",
  async () => {
    const [one, other] = [await startClusterNode(), await startClusterNode()];
    await one.redis.call("CLUSTER", "ADDSLOTSRANGE", 0, 8191);
    await other.redis.call("CLUSTER", "ADDSLOTSRANGE", 8192, 16383);
    await one.redis.call("CLUSTER", "MEET", "127.0.0.1", other.port, other.busPort);
    for (const { redis } of [one, other])
      await eventually(async () => (await redis.cluster("INFO")).includes("cluster_state:ok"));

    // One of the two nodes holds the key that the gateway writes when it connects.
    for (const { port } of [one, other]) {
      const { logs, logger } = captureLogs();
      const counter = await openRequestCounter(`redis://127.0.0.1:${port}`, logger);
      onTestFinished(counter.close);
      let serial = 0;
      await eventually(async () => {
        await counter.count(`key:${serial++}`);
        return logs.some(({ msg }) => msg.includes("Redis Cluster, which is not supported"));
      });
      const lines = logs.length;
      // Long enough for the retry that follows any other failure.
      const end = performance.now() + 1500;
      await eventually(async () => {
        expect((await counter.count(`key:${serial++}`)).consumedPoints).toBe(1);
        return performance.now() > end;
      });
      expect([counter.isShared(), logs.length]).toEqual([false, lines]);
    }
  },
);
