import type { RunningStack } from "../apps/up.js";

/** What `up` prints once it serves. It names the key's file, since this output often ends up in a log. */
export function banner({ urls, keyFile, allowsLoopback }: RunningStack): string {
  const quotedFile = /^[\w./-]+$/.test(keyFile) ? keyFile : `'${keyFile.replaceAll("'", "'\\''")}'`;
  const loopbackNote = allowsLoopback
    ? "  (may call loopback addresses, since it listens on one)"
    : "";
  return `
twotier is up. Ctrl-C stops it.

  user     ${urls.user}
  caller   ${urls.caller}${loopbackNote}
  gateway  ${urls.gateway}  (try the API at ${urls.gateway}/docs)

  curl ${urls.user}/api/v1/users -d '{"username":"ada","email":"ada@example.com"}'
  curl ${urls.gateway}/api/v1/users -H "Authorization: Bearer $(cat ${quotedFile})"
`;
}
