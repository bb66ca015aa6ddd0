import { rmSync } from "node:fs";
import pino from "pino";
import { builtInAtGateway } from "../../src/cli/services.js";
import {
  EVERY_SCOPE,
  generateApiKey,
  hashApiKey,
  type NewApiKey,
} from "../../src/gateway/keys/api-key.js";
import { createApiKeyStore } from "../../src/gateway/keys/key-store.js";
import { type KnownService, startGateway } from "../../src/gateway/start-gateway.js";
import { startService } from "../../src/kit/app/start-service.js";
import type { ServiceDefinition } from "../../src/kit/index.js";
import { withDatabase } from "../../src/local/admin.js";
import { defineCaller } from "../../src/services/caller/service.js";
import userService from "../../src/services/user/service.js";
import { createTestDatabase } from "./database.js";
import { scratchFolder } from "./process.js";
import { schemas } from "./schemas.js";
import { eventually } from "./wait.js";

type Env = Record<string, string>;

const resolver = async (host: string) => {
  throw Object.assign(new Error(`no address for ${host}`), { code: "ENOTFOUND" });
};
const services = { user: userService, caller: defineCaller({ resolver, env: {} }) };

export function captureLogs() {
  // biome-ignore lint/suspicious/noExplicitAny: a log line is free-form JSON
  const logs: any[] = [];
  const formatters = { level: (level: string) => ({ level }) };
  const logger = pino(
    { level: "debug", formatters },
    { write: (line) => void logs.push(JSON.parse(line)) },
  );
  return { logs, logger };
}

/**
 * One app in this process, on a real socket, with its log captured: one of ours by name, a
 * definition, or a gateway for a list of services.
 */
export async function startApp(
  what: "user" | "caller" | "gateway" | ServiceDefinition | KnownService[],
  env: Env = {},
) {
  const { logs, logger } = captureLogs();
  const dataDir = scratchFolder();
  const options = { env: { PORT: "0", DATA_DIR: dataDir, ...env }, logger };
  const chosen = what === "gateway" ? await builtInAtGateway() : what;
  const app = await (Array.isArray(chosen)
    ? startGateway(chosen, options)
    : startService(typeof chosen === "string" ? services[chosen] : chosen, options));
  let stopped: Promise<void> | undefined;
  const stop = () => {
    stopped ??= app.stop().then(() => rmSync(dataDir, { recursive: true, force: true }));
    return stopped;
  };
  return { url: app.url, logs, stop };
}

export async function untilHealthy(...apps: { url: string }[]) {
  for (const { url } of apps) await eventually(async () => (await fetch(`${url}/healthz`)).ok);
}

export async function createKey(databaseUrl: string, options: Partial<NewApiKey> = {}) {
  const key = generateApiKey();
  const scopes = [EVERY_SCOPE];
  const record = { name: key.slice(-12), scopes, rateLimit: null, expiresAt: null, ...options };
  await withDatabase(databaseUrl, [schemas.gateway], captureLogs().logger, (database) =>
    createApiKeyStore(database).add({ ...record, hash: hashApiKey(key) }),
  );
  return key;
}

/** User, caller and gateway on one new database, as `up` wires them, and a key with every scope. */
export async function startStack(env: Env = {}, route = async (url: string) => url) {
  const database = await createTestDatabase();
  const shared = {
    DATABASE_URL: await route(database.url),
    CALLER_ALLOW_CIDRS: "127.0.0.1/32",
    INTERNAL_CIDRS: "127.0.0.1/32",
    RATE_LIMIT_PER_MINUTE: "1000000",
    ...env,
  };
  const [user, caller] = await Promise.all([startApp("user", shared), startApp("caller", shared)]);
  const gatewayEnv = { ...shared, USER_SERVICE_URL: user.url, CALLER_SERVICE_URL: caller.url };
  const gateway = await startApp("gateway", gatewayEnv);
  await untilHealthy(user, caller, gateway);
  const key = await createKey(database.url);
  return {
    database,
    user,
    caller,
    gateway,
    gatewayEnv,
    key,
    auth: { authorization: `Bearer ${key}` },
    async stop() {
      await gateway.stop();
      await Promise.all([user.stop(), caller.stop()]);
      await database.drop();
    },
  };
}

export type Stack = Awaited<ReturnType<typeof startStack>>;
