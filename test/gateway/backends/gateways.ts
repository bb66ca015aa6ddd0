import {
  createConnectTransport,
  createGrpcTransport,
  createGrpcWebTransport,
} from "@connectrpc/connect-node";
import { afterAll, beforeAll, onTestFinished } from "vitest";
import type { KnownService } from "../../../src/gateway/start-gateway.js";
import { createTestDatabase, type TestDatabase } from "../../support/database.js";
import { ask } from "../../support/http.js";
import { createKey, startApp, untilHealthy } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

export const transportsTo = (baseUrl: string) => ({
  grpc: createGrpcTransport({ baseUrl }),
  web: createGrpcWebTransport({ baseUrl, httpVersion: "2" }),
  connect: createConnectTransport({ baseUrl, httpVersion: "2" }),
});

/** A key database for a test file, and gateways on it that each last for one test. */
export function openGateways() {
  let database: TestDatabase;
  let key: string;
  beforeAll(async () => {
    database = await createTestDatabase();
    key = await createKey(database.url);
  });
  afterAll(() => database.drop());

  async function start(env: Record<string, string>, known?: KnownService[]) {
    const gateway = await startApp(known ?? "gateway", {
      DATABASE_URL: database.url,
      INTERNAL_CIDRS: "127.0.0.1/32",
      RATE_LIMIT_PER_MINUTE: "1000000",
      ...env,
    });
    onTestFinished(gateway.stop);
    await untilHealthy(gateway);
    const auth = { authorization: `Bearer ${key}` };
    const linesOf = (message: string) => gateway.logs.filter((line) => line.msg === message);
    return {
      ...gateway,
      auth,
      linesOf,
      send: (path: string, body?: object, headers = {}) =>
        ask(gateway.url, path, { body, headers: { ...auth, ...headers } }),
      untilServed: (service: string, urls = 1) =>
        eventually(
          () =>
            linesOf("back end served").filter((line) => line.services.includes(service)).length >=
            urls,
        ),
      async metric(name: string, service: string) {
        const { text } = await ask(gateway.url, "/metrics");
        return Number(new RegExp(`^${name}{backend="${service}".* (\\d+)$`, "m").exec(text)?.[1]);
      },
    };
  }

  return { start, databaseUrl: () => database.url };
}
