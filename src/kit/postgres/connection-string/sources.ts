import { existsSync, readFileSync } from "node:fs";
import { homedir } from "node:os";
import { join } from "node:path";
import { StartupError } from "../../core/errors.js";
import { type Parameters, parseConnectionString, splitAt } from "./parse.js";

// Most variables are PG and the parameter's name in capitals, without underscores.
const REGULAR = `host hostaddr port user password passfile service options connect_timeout
  client_encoding target_session_attrs load_balance_hosts channel_binding require_auth requirepeer
  requiressl gssencmode sslmode sslnegotiation sslrootcert sslcert sslkey sslpassword sslcertmode
  sslcrl sslcrldir sslsni ssl_min_protocol_version ssl_max_protocol_version datestyle
  geqo`.split(/\s+/);
const VARIABLES: Readonly<Record<string, string>> = {
  ...Object.fromEntries(
    REGULAR.map((name) => [name, `PG${name.replaceAll("_", "").toUpperCase()}`]),
  ),
  dbname: "PGDATABASE",
  application_name: "PGAPPNAME",
  servicefile: "PGSERVICEFILE",
  timezone: "PGTZ",
};

/**
 * Collects the connection parameters. The string wins over its entry in the service file, and that
 * wins over the PG* variables.
 */
export function gatherParameters(text: string, env: NodeJS.ProcessEnv): Parameters {
  const parameters = parseConnectionString(text);
  const fillIn = (name: string, value: string | undefined): void => {
    if (value && !parameters.has(name)) parameters.set(name, value);
  };
  // Accept the spellings that pgx, node-postgres and JDBC use.
  fillIn("dbname", parameters.get("database"));
  fillIn("sslmode", sslModeOf(parameters.get("ssl")));
  if (demandsTls(parameters)) parameters.set("sslmode", "require");

  const service = parameters.get("service") ?? env.PGSERVICE;
  if (service) {
    const own = parameters.get("servicefile") || env.PGSERVICEFILE;
    const files = [
      own || inHome(env, ".pg_service.conf"),
      join(env.PGSYSCONFDIR || "/etc/postgresql-common", "pg_service.conf"),
    ];
    for (const [name, value] of readService(service, files)) fillIn(name, value);
  }
  // This is libpq's spelling. The loop below also reads PGCONNECTTIMEOUT, as earlier releases did.
  fillIn("connect_timeout", env.PGCONNECT_TIMEOUT);
  for (const [name, variable] of Object.entries(VARIABLES)) {
    const isSetting = ["timezone", "datestyle", "geqo"].includes(name);
    if (!isSetting || env[variable]?.toLowerCase() !== "default") fillIn(name, env[variable]);
  }
  fillIn("sslmode", parameters.get("requiressl") === "1" ? "require" : undefined);
  if ([...parameters].join().includes("\0")) {
    throw new StartupError("DATABASE_URL takes no NUL character (%00)");
  }
  for (const name of ["database", "ssl", "requiressl", "service", "servicefile"]) {
    parameters.delete(name);
  }
  return parameters;
}

/**
 * In libpq, ssl=true and requiressl=1 replace an sslmode that comes before them. We do that only if
 * it makes the mode stronger.
 */
function demandsTls(parameters: Parameters): boolean {
  const later = [...parameters].slice([...parameters.keys()].indexOf("sslmode") + 1);
  return (
    /^(disable|allow|prefer)$/.test(parameters.get("sslmode") ?? "prefer") &&
    later.some((pair) => /^(ssl=true|requiressl=1)$/.test(pair.join("=")))
  );
}

function sslModeOf(ssl: string | undefined): string | undefined {
  if (ssl === "0" || ssl === "false") return "disable";
  return ssl && (/^(no-verify|verify-ca|verify-full)$/.test(ssl) ? ssl : "require");
}

export function inHome(env: NodeJS.ProcessEnv, name: string): string {
  try {
    return join(env.HOME || homedir(), name);
  } catch {
    // A container may run under a user id that has no account, and so no home.
    return "";
  }
}

function readService(service: string, files: string[]): [string, string][] {
  for (const file of files.filter((candidate) => existsSync(candidate))) {
    const lines = readNamedFile("servicefile", file)
      .split("\n")
      .map((line) => line.trim())
      .filter((line) => line !== "" && !line.startsWith("#"));
    const start = lines.indexOf(`[${service}]`);
    if (start < 0) continue;
    const end = lines.findIndex((line, index) => index > start && line.startsWith("["));
    return lines.slice(start + 1, end < 0 ? undefined : end).map((line) => {
      if (/^\w+=/.test(line)) return splitAt("=", line);
      throw new StartupError(`the service "${service}" in ${file} takes keyword=value lines`);
    });
  }
  throw new StartupError(`DATABASE_URL: the service "${service}" is not in ${files.join(" or ")}`);
}

export function readNamedFile(parameter: string, file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch (error) {
    // The message omits the path, because someone may have pasted a private key in its place.
    const { code } = error as NodeJS.ErrnoException;
    throw new StartupError(`DATABASE_URL: ${parameter} takes a file that can be read (${code})`);
  }
}
