// The image's health check, since it has no curl. Takes a path; the default is /health.
import { get } from "node:http";

// Without PORT, the container's one service listens on its own default.
const ports = process.env.PORT ? [process.env.PORT] : [8080, 8081, 8000];
const path = process.argv[2] ?? "/health";

function passes(port) {
  return new Promise((resolve) => {
    const options = { host: "127.0.0.1", port, path, signal: AbortSignal.timeout(4000) };
    get(options, ({ statusCode }) => resolve(statusCode === 200)).on("error", () => resolve(false));
  });
}

process.exit((await Promise.all(ports.map(passes))).includes(true) ? 0 : 1);
