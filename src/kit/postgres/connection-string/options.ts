import { userInfo } from "node:os";
import { StartupError } from "../../core/errors.js";
import { type Host, readHosts, USUAL_SOCKET_FOLDERS } from "./hosts.js";
import { type Parameters, splitAt } from "./parse.js";
import { findPassword } from "./password-file.js";
import {
  createReader,
  LONGEST_TIMER_MS,
  type ParameterReader,
  type Warn,
  wrongParameter,
} from "./reader.js";
import { gatherParameters, inHome } from "./sources.js";
import { readTlsOptions, type TlsOptions } from "./tls-options.js";

const TARGETS = ["any", "read-write", "read-only", "primary", "standby", "prefer-standby"] as const;
export type TargetSessionAttrs = (typeof TARGETS)[number];

/** What DATABASE_URL and the PG* variables ask for. */
export interface ConnectionOptions {
  readonly hosts: readonly Host[];
  readonly shuffleHosts: boolean;
  readonly target: TargetSessionAttrs;
  readonly user: string;
  readonly database: string;
  password(host: Host): string | undefined;
  readonly tls: TlsOptions;
  readonly channelBinding: "disable" | "prefer" | "require";
  /** The authentication methods that the server may ask for, by libpq's names. */
  readonly authMethods: readonly string[];
  /** The timeout applies to each address separately. */
  readonly connectTimeoutMs: number;
  /** Undefined turns TCP keep-alive off. 0 uses the system's default delay. */
  readonly keepAliveMs: number | undefined;
  readonly applicationName: string | undefined;
  readonly commandLine: string | undefined;
  /** Server settings, taken from `options` and from any parameter that libpq does not define. */
  readonly settings: ReadonlyMap<string, string>;
  readonly queryTimeoutMs: number | undefined;
  readonly pool: { size?: number; minSize?: number; idleMs?: number; lifetimeMs?: number };
  readonly warn: Warn;
}

const AUTH_METHODS = ["none", "password", "md5", "scram-sha-256", "gss", "sspi", "oauth"];
const UNSUPPORTED = `keepalives_interval keepalives_count tcp_user_timeout replication krbsrvname
  gsslib gssdelegation sslcompression sslkeylogfile min_protocol_version max_protocol_version
  pool_health_check_period pool_max_conn_lifetime_jitter pool_min_idle_conns binary
  statement_cache_capacity description_cache_capacity default_query_exec_mode`.split(/\s+/);
// Unknown parameters that look security-related stop the start. This also catches a misspelt
// sslmode, which would otherwise leave the connection unprotected.
const GUARDS_SECURITY = /(^|[\s;?])(ssl|tls|gss|require|channel_?binding|oauth_|scram_)[^.]*$/i;

/** Throws a StartupError for an invalid parameter, and warns about one that is safe to ignore. */
export function readConnectionOptions(
  text: string,
  env: NodeJS.ProcessEnv,
  warn: Warn,
): ConnectionOptions {
  const parameters = gatherParameters(text, env);
  const read = createReader(parameters, warn);
  for (const name of UNSUPPORTED) if (read.text(name)) warn(name, "it is not supported");
  read.choice("gssencmode", "disable", "prefer");
  read.text("uselibpqcompat");

  const user = read.text("user") ?? env.USER ?? accountName();
  const database = read.text("dbname") ?? user;
  const password = read.text("password");
  const passfile = read.text("passfile") ?? inHome(env, ".pgpass");
  const fallbackName = read.text("fallback_application_name");
  const keepAliveMs = (read.wholeNumber("keepalives_idle") ?? 0) * 1000;
  const timeoutMs = (read.wholeNumber("connect_timeout") ?? 3) * 1000 || LONGEST_TIMER_MS;
  const commandLine = read.text("options");
  return {
    hosts: readHosts(read),
    shuffleHosts: read.choice("load_balance_hosts", "disable", "random") === "random",
    target: read.choice("target_session_attrs", ...TARGETS) ?? "any",
    user,
    database,
    password({ name, port }) {
      const host = USUAL_SOCKET_FOLDERS.includes(name) ? "localhost" : name;
      return password ?? findPassword(passfile, [host, `${port}`, database, user], warn);
    },
    tls: readTlsOptions(read, env),
    channelBinding: read.choice("channel_binding", "disable", "prefer", "require") ?? "prefer",
    authMethods: readAuthMethods(read),
    connectTimeoutMs: Math.min(timeoutMs, LONGEST_TIMER_MS),
    keepAliveMs: read.wholeNumber("keepalives") === 0 ? undefined : keepAliveMs,
    applicationName: read.text("application_name") ?? fallbackName,
    commandLine,
    queryTimeoutMs: read.wholeNumber("query_timeout") || undefined,
    pool: {
      size: read.wholeNumber("pool_max_conns") || undefined,
      minSize: read.wholeNumber("pool_min_conns"),
      idleMs: read.durationMs("pool_max_conn_idle_time"),
      lifetimeMs: read.durationMs("pool_max_conn_lifetime"),
    },
    warn,
    // This must come last, because it takes every parameter that has not been read yet.
    settings: new Map([...settingsIn(commandLine ?? ""), ...remainingSettings(parameters)]),
  };
}

function accountName(): string {
  try {
    return userInfo().username;
  } catch {
    throw new StartupError("DATABASE_URL names no user, and PGUSER is not set");
  }
}

function readAuthMethods(read: ParameterReader): string[] {
  const listed = read.text("require_auth")?.split(",") ?? [];
  const negated = listed.every((method) => method.startsWith("!"));
  const names = listed.map((method) => (negated ? method.slice(1) : method));
  if (names.some((name) => !AUTH_METHODS.includes(name))) {
    throw wrongParameter("require_auth", `some of ${AUTH_METHODS.join(", ")}, all with ! or none`);
  }
  return AUTH_METHODS.filter((method) => names.includes(method) !== negated);
}

/** The `-c name=value` and `--name=value` in a server command line. */
function settingsIn(commandLine: string): [string, string][] {
  return [...commandLine.matchAll(/(?<=^|\s)(?:-c\s*|--)((?:[^\s\\]|\\.)+)/gs)].map((match) => {
    const [name, value] = splitAt("=", (match[1] ?? "").replace(/\\(.)/gs, "$1"));
    return [name.toLowerCase().replaceAll("-", "_"), value];
  });
}

function remainingSettings(parameters: Parameters): [string, string][] {
  const given = [...parameters].filter(([, value]) => value !== "");
  const guards = ([name, value]: [string, string]): boolean =>
    GUARDS_SECURITY.test(name) || /^use_?ssl=(true|1)$/i.test(`${name}=${value}`);
  const [guard] = given.find(guards) ?? [];
  if (guard !== undefined) {
    throw new StartupError(
      `DATABASE_URL: ${JSON.stringify(guard)} is not supported, and ignoring it would not be safe`,
    );
  }
  return given.map(([name, value]) => [name.toLowerCase(), value]);
}
