import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import pg from "pg";
import { type Host, socketPath } from "../connection-string/hosts.js";
import type { ConnectionOptions, TargetSessionAttrs } from "../connection-string/options.js";
import { logIn, type PgClient } from "./log-in.js";
import { applySettings, startupParameters } from "./session-settings.js";
import { type Encryption, openSocket, TlsError } from "./socket.js";

/** A connection that is logged in and set up. */
export interface Session {
  readonly client: PgClient;
  /**
   * True behind a pooler such as PgBouncer. Each transaction may then reach another server process.
   */
  readonly pooled: boolean;
  /** SQL that each transaction must run first, or "". */
  readonly localSettings: string;
  /** True if this connection reached the CONNECTION LIMIT of the role or the database. */
  readonly tookLastSlot: boolean;
  /** Opens a socket for a cancel request, to the same address and with the same TLS settings. */
  openCancelSocket(signal: AbortSignal): Promise<Socket>;
}

interface ServerFacts {
  readonly pid: number;
  readonly standby: boolean;
  readonly readOnly: boolean;
  readonly encoding: string;
}

const SERVER_FACTS = `
  SELECT pg_backend_pid() AS pid, pg_is_in_recovery() AS standby,
    current_setting('transaction_read_only') = 'on' AS "readOnly", getdatabaseencoding() AS encoding`;
const TOOK_LAST_SLOT = `
  SELECT FROM pg_roles, pg_database d
  WHERE rolname = session_user AND datname = current_database() AND NOT rolsuper AND (
    rolconnlimit > 0
      AND rolconnlimit <= (SELECT count(*) FROM pg_stat_activity WHERE usename = rolname)
    OR datconnlimit > 0
      AND datconnlimit <= (
        SELECT count(*) FROM pg_stat_activity WHERE datid = d.oid AND usesysid IS NOT NULL))`;

// Too many connections, starting up, and no such database. Retrying with or without TLS would not
// help with these.
const UNRELATED_TO_TLS = ["53300", "57P03", "3D000"];

/** Connects to one address, with TLS or without in the order that sslmode gives. */
export async function openSession(
  host: Host,
  target: TargetSessionAttrs,
  options: ConnectionOptions,
  signal: AbortSignal,
): Promise<Session> {
  const client = await negotiate(host, options, signal);
  const socket = client.connection.stream;
  try {
    const [facts] = (await client.query<ServerFacts>(SERVER_FACTS)).rows as [ServerFacts];
    if (!suits(target, facts)) throw new Error(`the server is not ${target}`);
    if (facts.encoding !== "UTF8")
      options.warn("client_encoding", `the database is in ${facts.encoding}; use one in UTF8`);
    // A pooler gives its clients an invented process id, which differs from the server's.
    const pooled = facts.pid !== client.processID;
    const encryption = socket instanceof TLSSocket ? "tls" : "cleartext";
    const session: Session = {
      client,
      pooled,
      localSettings: await applySettings(client, options, pooled),
      tookLastSlot: !pooled && (await tookLastSlot(client)),
      openCancelSocket: (cancelSignal) => openSocket(host, encryption, options.tls, cancelSignal),
    };
    // A shutdown error can arrive in the same packet as the last reply, and then fails no statement.
    if (client.lostBy !== undefined) throw client.lostBy;
    return session;
  } catch (error) {
    void client.end();
    throw error;
  }
}

function suits(target: TargetSessionAttrs, { standby, readOnly }: ServerFacts): boolean {
  if (target === "any") return true;
  if (target === "read-write" || target === "read-only") {
    return readOnly === (target === "read-only");
  }
  return standby === (target !== "primary");
}

async function tookLastSlot(client: PgClient): Promise<boolean> {
  try {
    return (await client.query(TOOK_LAST_SLOT)).rows.length > 0;
  } catch (error) {
    // A restricted role may lack the right to read these views.
    if (error instanceof pg.DatabaseError && error.code === "42501") return false;
    throw error;
  }
}

async function negotiate(
  host: Host,
  options: ConnectionOptions,
  signal: AbortSignal,
): Promise<PgClient> {
  let encrypted = false;
  async function attempt(encryption: Encryption, commandLine?: string): Promise<PgClient> {
    const socket = await openSocket(host, encryption, options.tls, signal);
    encrypted = socket instanceof TLSSocket;
    const startup = { ...startupParameters(options), ...(commandLine && { options: commandLine }) };
    return logIn(socket, host, options, startup).catch((error: Error) => {
      // PgBouncer refuses `options`. The settings in it are applied to each transaction instead.
      if (commandLine && /^unsupported startup param/.test(error.message))
        return attempt(encryption);
      throw error;
    });
  }

  const [first = "cleartext", second] = socketPath(host) ? [] : options.tls.attempts;
  try {
    return await attempt(first, options.commandLine);
  } catch (error) {
    const refused =
      error instanceof pg.DatabaseError && !UNRELATED_TO_TLS.includes(error.code ?? "");
    const otherWayMayWork =
      error instanceof TlsError || (refused && encrypted !== (second === "tls"));
    if (second === undefined || !otherWayMayWork) throw error;
    return attempt(second, options.commandLine).catch((secondError: Error) => {
      // Report both errors, since either may be the one to fix. For example, a wrong password over
      // TLS is followed by "no encryption".
      if (secondError.message !== error.message) {
        secondError.message = `${error.message}; then ${secondError.message}`;
      }
      throw secondError;
    });
  }
}
