import { spawnSync } from "node:child_process";
import { rmSync } from "node:fs";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { copySources, run, shellEnv } from "../support/commands.js";
import { scratchFolder } from "../support/process.js";

const works = (...args: string[]) => spawnSync("docker", args, { timeout: 30_000 }).status === 0;
const hasEngine = works("version") && works("compose", "version");
if (!hasEngine)
  process.stderr.write("test:compose was skipped: it needs a Docker engine and Compose 2.\n");

describe.skipIf(!hasEngine)("the compose stack, from a checkout made under umask 077", () => {
  let cwd: string;
  const project = ["compose", "--project-name", `twotier-test-${process.pid}`];
  const env = { ...shellEnv, CALLER_ALLOW_CIDRS: "172.29.83.0/24" };
  const compose = async (...args: string[]) =>
    (await run("docker", [...project, ...args], { cwd, env, maxBuffer: 1e8 })).stdout;
  const shellIn = (service: string, command: string) =>
    compose("exec", "-T", service, "sh", "-c", command);
  const IMPORT = "printf 'username,email\\nada,ada@example.com\\n' | twotier users import";

  async function ask(path: string, body?: object) {
    const key = await shellIn("gateway", `twotier keys create --name key${Date.now()}`);
    const reply = await fetch(`http://127.0.0.1:8000/api/v1/${path}`, {
      headers: { authorization: `Bearer ${key.trim()}` },
      ...(body && { method: "POST", body: JSON.stringify(body) }),
    });
    return reply.json();
  }

  beforeAll(async () => {
    cwd = scratchFolder();
    await copySources(cwd);
    await run("chmod", ["-R", "go-rwx", cwd]);
    await compose("up", "--build", "--wait");
  });
  afterAll(async () => {
    await compose("--profile", "observe", "down", "--volumes", "--rmi", "local");
    rmSync(cwd, { recursive: true, force: true });
  });

  test("users are imported in the user service's container, and not in the gateway's", async () => {
    await expect(shellIn("gateway", IMPORT)).rejects.toThrow("tables of gateway but none of user");
    expect(await shellIn("user", IMPORT)).toMatch(/^imported 1,/);
    expect((await ask("users")).users).toMatchObject([{ username: "ada" }]);
  });

  test("the log names the address that a service listens on", async () => {
    expect(await compose("logs", "user")).toContain("0.0.0.0");
  });

  test("Prometheus can read its configuration", async () => {
    const promtool = ["run", "--rm", "--build", "--entrypoint", "promtool", "prometheus"];
    const checked = await compose(...promtool, "check", "config", "/etc/prometheus/prometheus.yml");
    expect(checked).toContain("rules found");
  });

  test("the scaling file runs two user services and two callers", async () => {
    const files = ["-f", "docker-compose.yml", "-f", "docker-compose.scale.yml"];
    await compose(...files, "up", "--wait", "--scale", "user=2", "--scale", "caller=2");
    await shellIn("caller", "test -d /data/journal && test -d /data/caller-2/journal");
    await expect
      .poll(() => ask("calls", { url: "http://user:8080/health" }), { timeout: 60_000 })
      .toMatchObject({ status_code: 200 });
  });

  test("PostgreSQL is unhealthy without one of its databases, until the setup is run again", async () => {
    const health = () => compose("ps", "--format", "{{.Health}}", "postgres");
    await shellIn("postgres", "dropdb --username twotier --force calls");
    await expect.poll(health, { timeout: 180_000, interval: 2000 }).toBe("unhealthy\n");
    await shellIn(
      "postgres",
      "psql --username twotier --dbname postgres --file /setup/databases.sql",
    );
    await expect.poll(health, { timeout: 60_000, interval: 2000 }).toBe("healthy\n");
  });
});
