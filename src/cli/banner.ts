import type { RunningStack } from "../local/up.js";

/** The text that `up` prints when it is ready. It often ends up in a log, so it never shows the key. */
export function banner(
  { urls, keyFile }: Pick<RunningStack, "urls" | "keyFile">,
  allowsLoopback: boolean,
): string {
  const quotedFile = /^[\w./-]+$/.test(keyFile) ? keyFile : `'${keyFile.replaceAll("'", "'\\''")}'`;
  const notes = new Map([["gateway", `  (try the API at ${urls.gateway}/docs)`]]);
  if (allowsLoopback)
    notes.set("caller", "  (may call loopback addresses, since it listens on one)");
  const width = Math.max(...Object.keys(urls).map((name) => name.length));
  const lines = Object.entries(urls).map(
    ([name, url]) => `  ${name.padEnd(width)}  ${url}${notes.get(name) ?? ""}`,
  );
  return `
twotier is up. Ctrl-C stops it.

${lines.join("\n")}

  The console is at ${urls.gateway}/console  (for its key: cat ${quotedFile})

  curl ${urls.user}/api/v1/users -d '{"username":"ada","email":"ada@example.com"}'
  curl ${urls.gateway}/api/v1/users -H "Authorization: Bearer $(cat ${quotedFile})"
`;
}
