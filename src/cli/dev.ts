import type { Command } from "commander";
import { appSettings } from "../kit/app/settings.js";
import { StartupError } from "../kit/core/errors.js";
import { readSettings } from "../kit/core/settings.js";
import { withDotEnv } from "./dev/dot-env.js";
import { runUntilSignal } from "./run-until-signal.js";
import { repeated, type UpFlags, withUpFlags } from "./up.js";

interface TokenFlags {
  readonly sub: string;
  readonly scopes: string;
  readonly claim?: string[];
}

/** Adds the commands `dev`, `token` and `db url`. All three read `.env`. */
export function addDevCommands(program: Command): void {
  withUpFlags(program.command("dev"))
    .description("run this project like up, and restart each service when its files change")
    .action(async (flags: UpFlags) => {
      const { startDev } = await import("./dev/start-dev.js");
      const { createDevLogger } = await import("./dev/output.js");
      const logger = createDevLogger(readSettings(appSettings, withDotEnv(process.env)).LOG_LEVEL);
      await runUntilSignal(() => startDev(flags, logger), logger);
    });
  program
    .command("token")
    .description("print a JWT that only this folder's `twotier dev` accepts")
    .requiredOption("--sub <subject>", "who the token is for")
    .option("--scopes <list>", "its scopes, with commas", "")
    .option("--claim <name=value>", "another claim, as JSON or text; may be repeated", repeated)
    .action(printToken);
  program
    .command("db")
    .description("work with the embedded database")
    .command("url")
    .description("print its URL, while dev or up is running")
    .action(printDatabaseUrl);
}

async function printToken({ sub, scopes, claim = [] }: TokenFlags): Promise<void> {
  const { hasOwnIssuer, signDevToken } = await import("./dev/issuer.js");
  const env = withDotEnv(process.env);
  if (hasOwnIssuer(env))
    throw new StartupError("JWT_ISSUER is set, so dev accepts only that issuer's tokens");
  if (sub === "") throw new StartupError("--sub takes a name, such as ada");
  const scope = scopes
    .split(/[\s,]+/)
    .filter(Boolean)
    .join(" ");
  const claims = { sub, scope, ...Object.fromEntries(claim.map(parseClaim)) };
  console.log(await signDevToken(readSettings(appSettings, env).DATA_DIR, claims));
}

function parseClaim(pair: string): [string, unknown] {
  const [, name, value = ""] = /^([^=]+)=(.*)$/s.exec(pair) ?? [];
  if (name === undefined) throw new StartupError("--claim takes NAME=VALUE");
  try {
    return [name, JSON.parse(value)];
  } catch {
    return [name, value];
  }
}

async function printDatabaseUrl(): Promise<void> {
  const { runningPostgresUrl } = await import("../local/postgres/server.js");
  const { DATA_DIR } = readSettings(appSettings, withDotEnv(process.env));
  const url = await runningPostgresUrl(DATA_DIR);
  if (url !== undefined) return console.log(url);
  throw new StartupError(
    `no embedded database is running in ${DATA_DIR}; start dev or up, without DATABASE_URL`,
  );
}
