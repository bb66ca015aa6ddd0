#!/usr/bin/env node
// Not built, so that it is there to explain an install whose build never ran.
import { existsSync } from "node:fs";

const main = new URL("../dist/cli/main.js", import.meta.url);
if (!existsSync(main)) {
  console.error(
    "twotier: not built, as happens when install scripts are blocked; in a clone run `npm ci && npm run build && npm pack`, and install that .tgz, which needs no scripts",
  );
  process.exit(1);
}
await import(main.href);
