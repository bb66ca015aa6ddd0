import pg from "pg";
import type { ConnectionOptions } from "../connection-string/options.js";
import type { PgClient } from "./log-in.js";

/**
 * We fix these settings, because they change what a statement means or how its result is formatted.
 */
const PINNED: Readonly<Record<string, string>> = {
  datestyle: "ISO, MDY",
  timezone: "UTC",
  standard_conforming_strings: "on",
  client_encoding: "UTF8",
  default_transaction_isolation: "read committed",
  intervalstyle: "postgres",
  extra_float_digits: "1",
  bytea_output: "hex",
  array_nulls: "on",
  transform_null_equals: "off",
  backslash_quote: "safe_encoding",
  quote_all_identifiers: "off",
  timezone_abbreviations: "Default",
  xmlbinary: "base64",
  xmloption: "content",
  gin_fuzzy_search_limit: "0",
  exit_on_error: "off",
  // A lock timeout would turn a wait for a row into an error. Our statement timeout already limits
  // that wait.
  lock_timeout: "0",
};
// The connection string may override these. The driver or the stores depend on the others.
const MAY_BE_CHOSEN = ["timezone", "lock_timeout"];
// The SQLSTATEs for an unknown setting, and for a setting that a session cannot change.
const NOT_A_SESSION_SETTING = ["42704", "42602", "55P02"];

/**
 * The settings that are sent at login. PgBouncer tracks these for each client, at no cost to a
 * statement, and rejects most others.
 */
export function startupParameters(options: ConnectionOptions): Record<string, string> {
  return {
    DateStyle: "ISO, MDY",
    TimeZone: options.settings.get("timezone") ?? "UTC",
    standard_conforming_strings: "on",
    ...(options.applicationName && { application_name: options.applicationName }),
  };
}

/**
 * Applies our settings to the session and returns "". Behind a pooler, other clients share the
 * session, so nothing is set. It then returns the SQL that each transaction must run first, which
 * is empty if the server already has our values.
 */
export async function applySettings(
  client: PgClient,
  options: ConnectionOptions,
  pooled: boolean,
): Promise<string> {
  const wanted = { ...PINNED, ...(await chosenSettings(client, options)) };
  const values = [Object.keys(wanted), Object.values(wanted)];
  const each = "unnest($1::text[], $2::text[]) AS wanted (name, value)";
  if (!pooled) {
    // Values that are already right are set too, since the server may reload its configuration.
    await client.query(`SELECT set_config(name, value, false) FROM ${each}`, values);
    return "";
  }
  const { rows } = await client.query<{ name: string; value: string }>(
    `SELECT name, value FROM ${each} WHERE current_setting(name, true) IS DISTINCT FROM value`,
    values,
  );
  return rows.map(({ name, value }) => setLocal(name, value)).join("");
}

/** Returns the connection string's settings that this server accepts, in the server's spelling. */
async function chosenSettings(
  client: PgClient,
  { settings, warn }: ConnectionOptions,
): Promise<Record<string, string>> {
  const chosen: Record<string, string> = {};
  for (const [name, given] of settings) {
    if (Object.hasOwn(PINNED, name) && !MAY_BE_CHOSEN.includes(name)) {
      const pinned = PINNED[name] ?? "";
      const spelling = given.toLowerCase().replace("-", "");
      if (spelling !== pinned.toLowerCase()) warn(name, `it is always ${pinned}`);
      continue;
    }
    try {
      // This only checks and normalizes the value. The setting ends with the statement.
      const { rows } = await client.query("SELECT set_config($1, $2, true)", [name, given]);
      chosen[name] = rows[0].set_config;
    } catch (error) {
      if (!NOT_A_SESSION_SETTING.includes((error as pg.DatabaseError).code ?? "")) throw error;
      warn(name, "it is neither a connection parameter nor a setting of a session");
    }
  }
  return chosen;
}

/**
 * Uses SET LOCAL, because a transaction cannot choose its isolation level after a set_config query.
 */
function setLocal(name: string, value: string): string {
  // A default_transaction_* setting is read at BEGIN, before SET LOCAL can change it. So the
  // matching transaction_* setting is set instead.
  const setting = pg.escapeIdentifier(name.replace(/^default_(?=transaction_)/, ""));
  // SET reads one literal as one schema name, so a search path must be split into its schemas.
  const values = name === "search_path" ? schemasIn(value) : [value];
  return `SET LOCAL ${setting} = ${values.map(pg.escapeLiteral).join(", ") || "''"};`;
}

function schemasIn(searchPath: string): string[] {
  return [...searchPath.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)].map(
    ([bare, quoted]) =>
      quoted?.replaceAll('""', '"') ?? bare.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  );
}
