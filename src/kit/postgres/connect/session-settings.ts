import pg from "pg";
import type { ConnectionOptions } from "../connection-string/options.js";
import type { PgClient } from "./log-in.js";

/** Settings that change what a statement means or how its result is written. */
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
  // It would turn a wait for a row into an error. Our own limit on a statement bounds that wait.
  lock_timeout: "0",
};
// The connection string may choose these. The driver or the stores depend on the others.
const MAY_BE_CHOSEN = ["timezone", "lock_timeout"];
// The server's answers for a setting that it does not know, and for one that a session cannot change.
const NOT_A_SESSION_SETTING = ["42704", "42602", "55P02"];

/** PgBouncer keeps these for each client, at no cost to a statement. It refuses most others. */
export function startupParameters(options: ConnectionOptions): Record<string, string> {
  return {
    DateStyle: "ISO, MDY",
    TimeZone: options.settings.get("timezone") ?? "UTC",
    standard_conforming_strings: "on",
    ...(options.applicationName && { application_name: options.applicationName }),
  };
}

/**
 * Gives the session our settings. Behind a pooler the session is not ours, so nothing is set, and
 * the result is the SQL that each transaction must run first. It is empty on a default server.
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
    // Also those that are right already, since the server may reload its configuration.
    await client.query(`SELECT set_config(name, value, false) FROM ${each}`, values);
    return "";
  }
  const { rows } = await client.query<{ name: string; value: string }>(
    `SELECT name, value FROM ${each} WHERE current_setting(name, true) IS DISTINCT FROM value`,
    values,
  );
  return rows.map(({ name, value }) => setLocal(name, value)).join("");
}

/** The connection string's settings that this server takes, as it spells their values. */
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
      // This lasts for its own statement only.
      const { rows } = await client.query("SELECT set_config($1, $2, true)", [name, given]);
      chosen[name] = rows[0].set_config;
    } catch (error) {
      if (!NOT_A_SESSION_SETTING.includes((error as pg.DatabaseError).code ?? "")) throw error;
      warn(name, "it is neither a connection parameter nor a setting of a session");
    }
  }
  return chosen;
}

/** Not set_config, after which a transaction could no longer choose its isolation. */
function setLocal(name: string, value: string): string {
  // A default is read when a transaction begins, which is too early for SET LOCAL.
  const setting = pg.escapeIdentifier(name.replace(/^default_(?=transaction_)/, ""));
  // SET would take a whole search path in one literal for the name of one schema.
  const values = name === "search_path" ? schemasIn(value) : [value];
  return `SET LOCAL ${setting} = ${values.map(pg.escapeLiteral).join(", ") || "''"};`;
}

function schemasIn(searchPath: string): string[] {
  return [...searchPath.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)].map(
    ([bare, quoted]) =>
      quoted?.replaceAll('""', '"') ?? bare.replace(/[A-Z]/g, (letter) => letter.toLowerCase()),
  );
}
