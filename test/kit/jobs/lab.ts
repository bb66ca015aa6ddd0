import { onTestFinished } from "vitest";
import { startService } from "../../../src/kit/app/start-service.js";
import { defineService, type ServiceContext } from "../../../src/kit/index.js";
import { createTestDatabase } from "../../support/database.js";
import { compileProto } from "../../support/protos.js";
import { captureLogs, untilHealthy } from "../../support/services.js";

const registry = compileProto(`
  message Task { string request_id = 1; string text = 2; }
  message Position { string resume_token = 1; }
  message Event { string resume_token = 1; string text = 2; }
  service LabService {
    rpc Work(Task) returns (Task);
    rpc Spell(Task) returns (stream Task);
  }
  service PeerService {
    rpc Work(Task) returns (Task);
    rpc Watch(Position) returns (stream Event);
  }`);
export const Lab = registry.getService("lab.v1.LabService");
export const Peer = registry.getService("lab.v1.PeerService");

export async function newDatabase() {
  const database = await createTestDatabase();
  onTestFinished(database.drop);
  return database;
}

/**
 * A service with jobs, stopped with the test. `kit` is what its `create` was handed, and `calls`
 * lists its calls. Unless `isLive` is set, jobs run only in `runJobs`.
 */
export async function startLab(
  url: string,
  { name = "lab", service = Lab, env = {}, isLive = false, prepare, handle, api } = {},
) {
  const { logs, logger } = captureLogs();
  const calls = [];
  let kit: ServiceContext;
  async function create(context) {
    kit = context;
    await prepare?.(context);
    const record = async (request, context) => {
      calls.push({ ...request, context });
      return (await handle?.(request, context, kit)) ?? {};
    };
    return { ...Object.fromEntries(service.methods.map((m) => [m.localName, record])), ...api };
  }
  const app = await startService(
    defineService({ name, service, jobs: true, idempotency: true, create }),
    { env: { PORT: "0", DATABASE_URL: url, ...env }, logger, manualJobs: !isLive },
  );
  let stopped: Promise<void>;
  const stop = () => {
    stopped ??= app.stop();
    return stopped;
  };
  onTestFinished(stop);
  await untilHealthy(app);
  const texts = () => calls.map(({ text }) => text);
  return { ...app, stop, kit, jobs: kit.jobs, calls, texts, logs };
}
