// These belong to HTTP, to an RPC protocol or to twotier, so they are never an application's metadata.
const RESERVED_PREFIX =
  /^(content-(?!disposition$|language$)|grpc-(?!metadata-|trailer-)|(connect|trailer|access-control|proxy|x-twotier)-)/;
const RESERVED_NAMES = new Set([
  ...["accept-encoding", "connection", "date", "host", "http2-settings", "keep-alive", "server"],
  ...["te", "trailer", "transfer-encoding", "upgrade", "vary"],
  ...["x-content-type-options", "x-request-id"],
]);
const BASE64 = /^([A-Za-z\d+/]{4})*([A-Za-z\d+/]{2}(==)?|[A-Za-z\d+/]{3}=?)?$/;

/** Whether an application may use this lower-case name for a header or a trailer. */
export function isMetadataName(name: string): boolean {
  return /^[a-z\d_.-]+$/.test(name) && !RESERVED_PREFIX.test(name) && !RESERVED_NAMES.has(name);
}

/** gRPC allows printable ASCII, and requires base64 under a name that ends in `-bin`. */
export function isMetadataValue(name: string, value: string): boolean {
  if (!name.endsWith("-bin")) return /^[ -~]*$/.test(value);
  return value.split(",").every((part) => BASE64.test(part.trim()));
}

/** Describes the rule of `isMetadataValue`, for an error message. */
export function metadataFormOf(name: string): string {
  return name.endsWith("-bin") ? "base64" : "printable ASCII";
}
