import type { Socket } from "node:net";
import { TLSSocket } from "node:tls";
import pg from "pg";
import type { Host } from "../connection-string/hosts.js";
import type { ConnectionOptions } from "../connection-string/options.js";

/** pg's client, with the members that its types leave out and one of our own. */
export type PgClient = pg.Client & {
  readonly processID: number;
  readonly secretKey: number;
  getStartupConf(): Record<string, string>;
  /** The error that ended the connection, if it has ended. `logIn` sets it. */
  lostBy?: Error;
};

const METHOD_OF_REQUEST = {
  authenticationCleartextPassword: "password",
  authenticationMD5Password: "md5",
  authenticationSASL: "scram-sha-256",
};

/** Logs in on an open socket. It bypasses pg's own reading of the PG* variables. */
export async function logIn(
  socket: Socket,
  host: Host,
  options: ConnectionOptions,
  startup: Record<string, string>,
): Promise<PgClient> {
  const canBind = socket instanceof TLSSocket && options.channelBinding !== "disable";
  if (options.keepAliveMs !== undefined) socket.setKeepAlive(true, options.keepAliveMs);
  // pg expects to open the socket itself, so `connect` only emits the event that it waits for.
  const stream = Object.assign(socket.ref(), {
    connect: () => process.nextTick(() => socket.emit("connect")),
  });
  const client = new pg.Client({
    stream: () => stream,
    ssl: false,
    sslnegotiation: "postgres",
    enableChannelBinding: canBind,
    user: options.user,
    database: options.database,
    password() {
      const password = options.password(host);
      if (password) return password;
      throw new Error("the server asks for a password, and none is given");
    },
  }) as PgClient;
  client.getStartupConf = () => ({ user: options.user, database: options.database, ...startup });
  // An error event without a listener would crash the process.
  client.on("error", (error) => {
    client.lostBy ??= error;
  });
  try {
    await Promise.race([watchAuthentication(client, options, canBind), client.connect()]);
    return client;
  } catch (error) {
    socket.destroy();
    throw error;
  }
}

/**
 * Enforces require_auth and channel_binding. Rejects, before any password is sent, if the server
 * asks for an authentication method that they do not allow.
 */
function watchAuthentication(
  { connection }: PgClient,
  { authMethods, channelBinding }: ConnectionOptions,
  canBind: boolean,
): Promise<never> {
  return new Promise((_, reject) => {
    function refuse(message: string): void {
      reject(new Error(message));
      connection.stream.destroy();
    }
    function check(method: string, mechanisms: string[] = []): void {
      const binds = canBind && mechanisms.includes("SCRAM-SHA-256-PLUS");
      if (!authMethods.includes(method)) {
        refuse(`the server's authentication is "${method}", which require_auth does not allow`);
      } else if (channelBinding === "require" && !binds) {
        refuse("channel_binding=require needs TLS and a server that asks for SCRAM");
      }
    }

    let asked: string | undefined;
    let serverProved = false;
    for (const [request, method] of Object.entries(METHOD_OF_REQUEST)) {
      connection.on(request, ({ mechanisms }: { mechanisms?: string[] }) => {
        asked = method;
        check(method, mechanisms);
      });
    }
    // pg verifies the server's SCRAM signature, but does not notice if the server never sends one.
    connection.on("authenticationSASLFinal", () => {
      serverProved = true;
    });
    connection.once("readyForQuery", () => {
      if (asked === undefined) check("none");
      else if (asked === "scram-sha-256" && !serverProved) refuse("the server cut SCRAM short");
    });
  });
}
