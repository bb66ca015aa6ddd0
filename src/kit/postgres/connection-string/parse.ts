import { StartupError } from "../../core/errors.js";

/** Connection parameters by name, in the order in which they were written. */
export type Parameters = Map<string, string>;

const URL_PARTS = /^postgres(?:ql)?:\/\/([^/?]*)(?:\/([^?]*))?(?:\?(.*))?$/s;
const HOST_AND_PORT = /^(?:\[([^\]]+)\]|([^:[\]]*))(?::(\d*))?$/;
// A name, then a value that is either in quotes or runs to the next space.
const PAIR = /\s*([\w.]+)\s*=\s*(?:'((?:[^'\\]|\\.)*)'|(?!')((?:[^\s\\]|\\.)*))\s*/sy;
// libpq keeps a plus sign, while pgx and node-postgres decode it as a space. We keep it in these
// parameters, where a space is rarely meant.
const KEEPS_PLUS = /^(password|user|dbname|host|passfile|ssl.*)$/;
// Finds a parameter that a wrong separator has hidden in another's value, as in
// ?schema=a?sslmode=require or host=a;password=b. Ignoring it could turn off TLS.
const RUN_TOGETHER = /[?;,&]\s*(ssl\w*|channel_binding|require_auth|password)=/i;
const FREE_TEXT = /^(ssl)?password$/;
const NAMES_THE_SERVER = /^(host|hostaddr|server|port|dbname|database|user|password|service)$/i;

export function isConnectionString(text: string): boolean {
  return /^(postgres(ql)?:\/\/|\s*[\w.]+\s*=)/.test(text);
}

/**
 * Parses libpq's URL form or keyword form. Errors never quote the text, which may hold a password.
 */
export function parseConnectionString(text: string): Parameters {
  const parameters = URL_PARTS.test(text) ? parseUrl(text) : parseKeywords(text);
  for (const [name, value] of parameters) {
    const [, lost] = (FREE_TEXT.test(name) ? null : RUN_TOGETHER.exec(value)) ?? [];
    if (lost === undefined) continue;
    throw new StartupError(
      `DATABASE_URL: "${lost}" is run together with the parameter before it; ` +
        "put & between those of a URL, and a space between keywords",
    );
  }
  return parameters;
}

function parseKeywords(text: string): Parameters {
  const parameters: Parameters = new Map();
  for (PAIR.lastIndex = 0; PAIR.lastIndex < text.length; ) {
    const [, name, quoted, bare = ""] = PAIR.exec(text) ?? [];
    if (name === undefined) {
      throw new StartupError(
        "DATABASE_URL takes keyword=value pairs, with 'quotes' around a value that holds a space",
      );
    }
    // `Host=…` would otherwise be read as a server setting, and we would connect to the default
    // host.
    if (name !== name.toLowerCase() && NAMES_THE_SERVER.test(name)) {
      throw new StartupError("DATABASE_URL takes libpq's keywords, in lower case: host=… user=…");
    }
    parameters.set(name, (quoted ?? bare).replace(/\\(.)/gs, "$1"));
  }
  return parameters;
}

function parseUrl(text: string): Parameters {
  // libpq allows an unescaped question mark in a password. If only digits precede the mark, they
  // are a port and not a password.
  const escaped = text.replace(/(?<=^\w+:\/\/[^/?@:[]*:)(?!\d*[?,])[^/@]*(?=@)/, (password) =>
    password.replaceAll("?", "%3F"),
  );
  const [, authority = "", dbname = "", query = ""] = URL_PARTS.exec(escaped) ?? [];
  const at = authority.lastIndexOf("@");
  const [user, password] = splitAt(":", authority.slice(0, Math.max(at, 0)));
  const addresses = authority
    .slice(at + 1)
    .split(",")
    .map(parseAddress);
  const host = addresses.map((address) => address.host).join(",");
  const port = addresses.map((address) => address.port).join(",");

  const parameters: Parameters = new Map();
  for (const [name, value] of Object.entries({ user, password, host, port, dbname })) {
    if (value !== "") parameters.set(name, decode(value));
  }
  for (const pair of query.split("&").filter(Boolean)) {
    const [name, value] = splitAt("=", pair);
    const spaced = KEEPS_PLUS.test(name) ? value : value.replaceAll("+", " ");
    parameters.set(decode(name), decode(spaced));
  }
  return parameters;
}

function parseAddress(text: string): { host: string; port: string } {
  const match = HOST_AND_PORT.exec(text);
  if (match === null) {
    throw new StartupError(
      "DATABASE_URL takes host:port after the @; in a password, write / as %2F and ? as %3F",
    );
  }
  return { host: match[1] ?? match[2] ?? "", port: match[3] ?? "" };
}

export function splitAt(separator: string, text: string): [string, string] {
  const at = text.indexOf(separator);
  return at < 0 ? [text, ""] : [text.slice(0, at), text.slice(at + 1)];
}

/** A percent sign that starts no escape stands for itself, as in node-postgres. */
function decode(text: string): string {
  return text.replace(/(%[\da-f]{2})+/gi, (escapes) =>
    Buffer.from(escapes.replaceAll("%", ""), "hex").toString(),
  );
}
