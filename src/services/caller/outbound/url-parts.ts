import { toDomainError } from "../../../kit/index.js";
import { targetUnreachable } from "../domain/errors.js";
import { parseTarget, type Target } from "../domain/target.js";

export function portOf(url: URL): number {
  if (url.port !== "") return Number(url.port);
  return url.protocol === "https:" ? 443 : 80;
}

/** The `user:password@` of a URL as a header value. */
export function basicAuthOf({ username, password }: URL): string | undefined {
  if (username === "" && password === "") return undefined;
  // Byte by byte, since the escapes need not be UTF-8.
  const bytes = `${username}:${password}`.replace(/%([\da-f]{2})/gi, (_, hex: string) =>
    String.fromCharCode(Number.parseInt(hex, 16)),
  );
  return `Basic ${Buffer.from(bytes, "latin1").toString("base64")}`;
}

/** Where a `Location` leads. It must pass the same checks as a URL from a client. */
export function redirectTarget(from: URL, location: string): Target {
  // Header bytes arrive as Latin-1, and servers do send raw UTF-8.
  const escaped = location.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  const url = URL.parse(escaped, from.href);
  if (url === null) throw targetUnreachable("a redirect's Location is not a URL");
  try {
    return parseTarget(url.href);
  } catch (error) {
    throw targetUnreachable(`a redirect's Location ${toDomainError(error).details[0]?.message}`);
  }
}
