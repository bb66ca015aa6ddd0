// npm retries a request that gets no reply, but gives up on a reply that breaks off half-way. An
// install makes a thousand requests, so this retries it. Finished downloads are in npm's cache.
import { spawnSync } from "node:child_process";

const TRIES = 4;
const BROKEN_OFF =
  /^npm (error|ERR!) code (ECONNRESET|EPIPE|ETIMEDOUT|EIDLETIMEOUT|ERR_SOCKET_TIMEOUT|ERR_STREAM_PREMATURE_CLOSE)$/m;

/** Decides whether to retry a command, from its number of failures and its standard error. */
export function deservesRetry(stderr, nth) {
  return nth < TRIES && BROKEN_OFF.test(stderr);
}

/** Runs npm with all its output on standard error, and returns its exit status. */
export function npmWithRetries(args) {
  for (let nth = 1; ; nth++) {
    const { status, stderr, error } = spawnSync(
      "npm",
      [...args, "--no-color", "--loglevel=error"],
      {
        stdio: ["ignore", 2, "pipe"],
        encoding: "utf8",
        shell: process.platform === "win32",
      },
    );
    if (status === 0 || !deservesRetry(stderr, nth)) {
      process.stderr.write(error === undefined ? stderr : `npm: ${error.message}\n`);
      return status ?? 1;
    }
    console.error("A download broke off. Trying again…");
  }
}
