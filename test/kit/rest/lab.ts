import { afterAll, beforeAll } from "vitest";
import { defineService } from "../../../src/kit/index.js";
import { createTestDatabase } from "../../support/database.js";
import { type Ask, ask } from "../../support/http.js";
import { createKey, startApp, untilHealthy } from "../../support/services.js";

/** Runs a `LabService` and a gateway before it, for all the tests of a file. */
export function runLab(service, create, env = {}) {
  const lab = {
    urls: { service: "", gateway: "" },
    auth: {} as Record<string, string>,
    databaseUrl: "",
    logs: [],
    gatewayLogs: [],
    async stop() {
      for (const stop of stops.splice(0)) await stop();
    },
    send: (port: string, path: string, options: Ask = {}) =>
      ask(lab.urls[port], path, { ...options, headers: { ...lab.auth, ...options.headers } }),
  };
  const stops = [];
  beforeAll(async () => {
    const database = await createTestDatabase();
    stops.unshift(database.drop);
    const app = await startApp(defineService({ name: "lab", service, create }), env);
    stops.unshift(app.stop);
    const gateway = await startApp([{ service }], {
      DATABASE_URL: database.url,
      LAB_SERVICE_URL: app.url,
      INTERNAL_CIDRS: "127.0.0.1",
      RATE_LIMIT_PER_MINUTE: "0",
      ...env,
    });
    stops.unshift(gateway.stop);
    await untilHealthy(gateway);
    lab.urls = { service: app.url, gateway: gateway.url };
    lab.auth = { authorization: `Bearer ${await createKey(database.url)}` };
    lab.databaseUrl = database.url;
    lab.logs = app.logs;
    lab.gatewayLogs = gateway.logs;
  });
  afterAll(lab.stop);
  return lab;
}
