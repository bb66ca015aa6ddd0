import { type Auth, type AuthFields, createAuth } from "./auth.js";
import { DomainError } from "./errors.js";

/** Carries `context.auth` from the gateway to a back end, and from one service to the next. */
export const AUTH_HEADER = "x-twotier-auth";

// Many gRPC servers allow 8 KiB for all of a call's metadata, and some close the connection beyond it.
const MAX_HEADER_LENGTH = 4096;
const MAX_JSON_BYTES = (MAX_HEADER_LENGTH / 4) * 3;
const MAX_CACHED_HEADERS = 1000;

const encoded = new WeakMap<Auth, string>();
const decoded = new Map<string, Auth>();

/**
 * Returns the header's value: JSON in base64url. If that would be too long, the claims, the scopes
 * or both are sent as null, so that methods which do not read them still work.
 */
export function encodeAuth(auth: Auth): string {
  let header = encoded.get(auth);
  if (header === undefined) {
    const { principal, issuer, subject, claims, scopes } = auth;
    const all = { principal, issuer, subject, claims, scopes };
    header =
      encodeIfSmall(all) ??
      encodeIfSmall({ ...all, claims: null }) ??
      encodeIfSmall({ ...all, scopes: null }) ??
      encodeIfSmall({ ...all, claims: null, scopes: null });
    if (header === undefined)
      throw new DomainError("unauthenticated", "INVALID_CREDENTIAL", "the subject is too long");
    encoded.set(auth, header);
  }
  return header;
}

/** Reads the header's value, or throws `invalid_argument`. Recent values are cached. */
export function decodeAuth(header: string): Auth {
  let auth = decoded.get(header);
  if (auth === undefined) {
    auth = createAuth(parse(header));
    encoded.set(auth, header);
    if (decoded.size >= MAX_CACHED_HEADERS) decoded.clear();
    decoded.set(header, auth);
  }
  return auth;
}

function encodeIfSmall(fields: AuthFields): string | undefined {
  try {
    const json = Buffer.from(JSON.stringify(fields));
    return json.length <= MAX_JSON_BYTES ? json.toString("base64url") : undefined;
  } catch (error) {
    // A claim that is nested thousands of levels deep overflows the stack.
    if (error instanceof RangeError) return undefined;
    throw error;
  }
}

function parse(header: string): AuthFields {
  // Node's decoder skips other characters, so it would accept two headers joined by a comma.
  if (header.length <= MAX_HEADER_LENGTH && /^[\w-]+={0,2}$/.test(header)) {
    try {
      const json = Buffer.from(header, "base64url").toString();
      // The result is cached, so a handler must not be able to change a nested claim.
      const fields = JSON.parse(json, (_key, value) => Object.freeze(value));
      if (isAuthFields(fields)) return fields;
    } catch {
      // Text that is not a JSON object gets the same error as an object of the wrong shape.
    }
  }
  const message = `${AUTH_HEADER} takes one JSON object with a principal, as up to ${MAX_HEADER_LENGTH} characters of base64url`;
  throw new DomainError("invalid_argument", "MALFORMED_AUTH_HEADER", message);
}

function isAuthFields(fields: Partial<Record<keyof AuthFields, unknown>>): fields is AuthFields {
  const { principal, issuer = "", subject = "" } = fields;
  const claims = fields.claims ?? {};
  const scopes = fields.scopes ?? [];
  return (
    typeof principal === "string" &&
    // The principal is also sent as a header of its own.
    /^[\x21-\x7e]+$/.test(principal) &&
    typeof claims === "object" &&
    !Array.isArray(claims) &&
    Array.isArray(scopes) &&
    [issuer, subject, ...scopes].every((value) => typeof value === "string")
  );
}
