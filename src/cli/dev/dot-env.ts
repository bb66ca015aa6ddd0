import { existsSync, readFileSync } from "node:fs";
import { parseEnv } from "node:util";

/** Adds the variables of `.env`. One that the shell sets wins, as with Node's --env-file. */
export function withDotEnv(shell: NodeJS.ProcessEnv): NodeJS.ProcessEnv {
  return { ...(existsSync(".env") && parseEnv(readFileSync(".env", "utf8"))), ...shell };
}
