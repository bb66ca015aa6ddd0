import { chmodSync, chownSync, cpSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { openCluster, urlOf } from "../../src/local/postgres/cluster.js";
import { startPostmaster } from "../../src/local/postgres/postmaster.js";
import { queryOn } from "./database.js";
import { scratchFolder } from "./process.js";

const ignore = () => {};
const logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

export interface ServerOptions {
  /** Turns TLS on. `clientCa` signs the certificates that `hba` may ask for. */
  tls?: { cert: string; key: string; clientCa?: string };
  /** Lines of pg_hba.conf for everyone but the superuser, who may always log in. */
  hba?: string[];
  settings?: Record<string, string>;
}

export type PostgresServer = Awaited<ReturnType<typeof startPostgresServer>>;

/** An embedded server set up as a team's might be. `seed` is a stopped one to copy. */
export async function startPostgresServer(
  { tls, hba = ["host all all all scram-sha-256"], settings }: ServerOptions = {},
  seed?: { folder: string; follow?: string },
) {
  const dataDir = scratchFolder();
  if (seed) cpSync(seed.folder, join(dataDir, "postgres"), { recursive: true });
  const cluster = await openCluster(dataDir, logger);
  function write(name: string, text: string) {
    const file = join(cluster.folder, "data", name);
    writeFileSync(file, text);
    chmodSync(file, 0o600);
    if (cluster.account) chownSync(file, cluster.account.uid, cluster.account.gid);
  }
  const superuser = ["all", "replication"].map((db) => `host ${db} twotier all scram-sha-256`);
  write("pg_hba.conf", [...superuser, ...hba].join("\n"));
  if (tls) {
    write("server.crt", tls.cert);
    write("server.key", tls.key);
    write("clients.crt", tls.clientCa ?? tls.cert);
  }
  const all = {
    fsync: "off",
    shared_buffers: "16MB",
    ...(tls && { ssl: "on", ssl_ca_file: "clients.crt" }),
    ...settings,
  };
  function launch(port?: number, follow?: string) {
    if (follow) write("standby.signal", "");
    const standby = follow && { primary_conninfo: follow };
    return startPostmaster(cluster, { port, settings: { ...all, ...standby } });
  }
  let postmaster = await launch(undefined, seed?.follow);
  const { port } = postmaster;
  const url = await urlOf(cluster.folder, port);

  return {
    port,
    /** The superuser's. */
    url,
    query: queryOn(url),
    /** Another server with this one's data. This one restarts for the copy. */
    async copy(options: ServerOptions & { standby?: boolean } = {}) {
      await postmaster.stop();
      const follow = options.standby ? url : undefined;
      const copy = await startPostgresServer(options, { folder: cluster.folder, follow });
      postmaster = await launch(port);
      return copy;
    },
    /** Ends every process at once, with no checkpoint and no goodbye to a standby. */
    async crash() {
      postmaster.signal("SIGQUIT");
      await postmaster.ended;
    },
    /** Starts it again at the same address, as a standby of another. */
    async follow(primaryUrl: string) {
      await postmaster.stop();
      postmaster = await launch(port, primaryUrl);
    },
    async stop() {
      await postmaster.stop();
      rmSync(dataDir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
}
