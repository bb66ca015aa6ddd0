import { spawn } from "node:child_process";
import { chmodSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import pg from "pg";
import { rawSocket } from "./http.js";
import { freePort, scratchFolder } from "./process.js";
import { findTool } from "./tools.js";
import { eventually } from "./wait.js";

export const pgbouncer = findTool("pgbouncer");

export type PgBouncer = Awaited<ReturnType<typeof startPgBouncer>>;

/** PgBouncer in transaction mode, before every database of a server. With `tls`, it requires TLS. */
export async function startPgBouncer(
  serverUrl: string,
  { poolSize = 4, tls }: { poolSize?: number; tls?: { cert: string; key: string } } = {},
) {
  const port = await freePort();
  const server = new pg.Client(serverUrl);
  const folder = scratchFolder();
  chmodSync(folder, 0o755);
  function write(name: string, text: string) {
    writeFileSync(join(folder, name), text);
    return join(folder, name);
  }
  const clientTls =
    tls &&
    `client_tls_sslmode = require
client_tls_cert_file = ${write("cert", tls.cert)}
client_tls_key_file = ${write("key", tls.key)}`;
  const config = write(
    "pgbouncer.ini",
    `[databases]
* = host='${server.host}' port=${server.port} user='${server.user}' ${server.password ? `password='${server.password}'` : ""}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = ${port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
default_pool_size = ${poolSize}
server_round_robin = 1
server_tls_sslmode = prefer
${clientTls ?? ""}
`,
  );
  const asUser = process.getuid?.() === 0 ? ["-u", "nobody"] : [];
  const child = spawn(pgbouncer as string, [...asUser, config], { stdio: "ignore" });
  await eventually(async () => (await rawSocket(`http://127.0.0.1:${port}`)).socket.destroy());
  return {
    /** The way to the same database through PgBouncer. */
    route: (url: string) => `postgres://anyone@127.0.0.1:${port}/${new pg.Client(url).database}`,
    stop() {
      child.kill("SIGKILL");
      rmSync(folder, { recursive: true });
    },
  };
}
