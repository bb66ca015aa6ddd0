import { onTestFinished } from "vitest";
import { type PostgresServer, startPostgresServer } from "../support/postgres-server.js";
import { eventually } from "../support/wait.js";

export async function startPair(standby: boolean) {
  const first = await startPostgresServer();
  onTestFinished(first.stop);
  const second = await first.copy({ standby });
  onTestFinished(second.stop);
  return [first, second];
}

export function urlOfAll(servers: { url: string }[], target: string) {
  const { username, password } = new URL(servers[0].url);
  const hosts = servers.map(({ url }) => new URL(url).host).join(",");
  return `postgres://${username}:${password}@${hosts}/postgres?target_session_attrs=${target}`;
}

export async function reconfigure(server: PostgresServer, name: string, value: string) {
  await server.query(`ALTER SYSTEM SET ${name} = '${value}'`);
  await server.query("SELECT pg_reload_conf()");
  await eventually(async () => (await server.query(`SHOW ${name}`))[0][name] === value);
}

export async function makeSynchronous(primary: PostgresServer) {
  await reconfigure(primary, "synchronous_standby_names", "*");
  const synchronous = "SELECT FROM pg_stat_replication WHERE sync_state = 'sync'";
  await eventually(async () => (await primary.query(synchronous)).length === 1);
}
