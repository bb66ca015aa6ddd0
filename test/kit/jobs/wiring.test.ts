import { execFileSync } from "node:child_process";
import { readdirSync } from "node:fs";
import { expect, onTestFinished, test, vi } from "vitest";
import { ENGINE_FILES } from "../../../src/kit/jobs/schema.js";
import { ask } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { eventually } from "../../support/wait.js";
import { startCollector } from "../telemetry/collector.js";
import { Lab, newDatabase, startLab } from "./lab.js";

test("our migration holds all of the engine's", () => {
  expect(readdirSync("node_modules/graphile-worker/sql")).toHaveLength(ENGINE_FILES);
});

test("only a service with jobs loads the engine or gets its tables", async () => {
  const { url, query } = await newDatabase();
  const script = `
    import { createRequire } from "node:module";
    import pino from "pino";
    import { startService } from "./dist/kit/app/start-service.js";
    import definition from "./dist/services/user/service.js";
    const env = { PORT: "0", DATABASE_URL: process.argv[1] };
    for (const more of [{}, { name: "other", migrations: undefined, jobs: true }]) {
      const app = await startService({ ...definition, ...more }, { env, logger: pino({ enabled: false }) });
      while (!(await fetch(app.url + "/readyz")).ok);
      await app.stop();
      console.log(Object.keys(createRequire(process.argv[0]).cache).some((path) => path.includes("graphile")));
    }`;
  const args = ["--input-type=module", "--eval", script, url];
  expect(execFileSync(process.execPath, args, { encoding: "utf8", timeout: 50_000 })).toBe(
    "false\ntrue\n",
  );
  const made = `
    SELECT nspname AS name FROM pg_namespace WHERE nspname ~ '^twotier'
    UNION SELECT tablename FROM pg_tables WHERE tablename ~ '_idempotency$'`;
  expect(await query(made)).toEqual([{ name: "twotier_other_jobs" }]);
});

test("a job's request is validated like any other", async () => {
  const service = compileProto(`
    import "buf/validate/validate.proto";
    message Task { string text = 1 [(buf.validate.field).string.min_len = 1]; }
    service LabService { rpc Work(Task) returns (Task); }`).getService("lab.v1.LabService");
  const lab = await startLab((await newDatabase()).url, { service });
  await lab.jobs.add(service.method.work, {});
  expect(await lab.runJobs()).toMatchObject([{ error: { details: [{ field: "text" }] } }]);
  expect(lab.calls).toEqual([]);
});

test("a job continues the trace that added it, and the engine's statements stay out of it", async () => {
  const collector = await startCollector();
  onTestFinished(collector.stop);
  const env = {
    OTEL_EXPORTER_OTLP_ENDPOINT: collector.url,
    OTEL_EXPORTER_OTLP_PROTOCOL: "http/json",
  };
  // The SDK reads its settings from the process.
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
  const handle = ({ text }, _context, { jobs }) =>
    text === "add" ? jobs.add(Lab.method.work, {}) : undefined;
  const lab = await startLab((await newDatabase()).url, { isLive: true, env, handle });
  const traceId = "c".repeat(32);
  const headers = {
    traceparent: `00-${traceId}-${"a".repeat(16)}-01`,
    "content-type": "application/json",
  };
  await ask(lab.url, "/lab.v1.LabService/Work", { body: { text: "add" }, headers });
  await eventually(() => lab.calls.length === 2);
  await lab.stop();

  const spans = collector.spans.filter((span) => span.traceId === traceId);
  const [job] = spans.filter(({ attributes }) => "twotier.job.id" in attributes);
  expect(job.name).toBe("lab.v1.LabService/Work");
  expect(spans.map(({ spanId }) => spanId)).toContain(job.parentSpanId);
  expect(
    spans.filter(({ attributes }) => /_private_jobs/.test(attributes["db.query.text"])),
  ).toEqual([]);
  expect(lab.logs.find(({ msg }) => msg === "job").trace_id).toBe(traceId);
});
