import type { Command } from "commander";
import type { AppOptions } from "../kit/app/start-app.js";
import { port } from "../kit/core/setting-types.js";
import { parseSetting } from "../kit/core/settings.js";
import type { RunningStack } from "../local/up.js";
import { banner } from "./banner.js";
import { everyScope } from "./every-scope.js";
import { loadService } from "./load-module.js";
import { runUntilSignal } from "./run-until-signal.js";
import { builtIn, builtInAtGateway } from "./services.js";

interface UpFlags extends Record<"userPort" | "callerPort" | "gatewayPort", string> {
  readonly with?: string[];
}

export function addUpCommand(program: Command): void {
  program
    .command("up")
    .description(
      "run user, caller and gateway, on an embedded PostgreSQL unless DATABASE_URL is set",
    )
    .option("--user-port <port>", "the user service's port", "8080")
    .option("--caller-port <port>", "the caller service's port", "8081")
    .option("--gateway-port <port>", "the gateway's port", "8000")
    .option(
      "--with <module>",
      "add a service of your own, on a free port; may be repeated",
      (module, earlier: string[] = []) => [...earlier, module],
    )
    .action((flags: UpFlags) => runUntilSignal((options) => up(flags, options)));
}

async function up(flags: UpFlags, { env, logger }: AppOptions): Promise<RunningStack> {
  const { loopbackRanges, startStack } = await import("../local/up.js");
  const { consolePages } = await import("../console/pages.js");
  const services = [
    { definition: await builtIn.user(), port: parseSetting("--user-port", port, flags.userPort) },
    {
      definition: await builtIn.caller(),
      port: parseSetting("--caller-port", port, flags.callerPort),
    },
  ];
  const gatewayPort = parseSetting("--gateway-port", port, flags.gatewayPort);
  const added = await Promise.all((flags.with ?? []).map(loadService));

  const lentRanges = env.CALLER_ALLOW_CIDRS?.trim() ? undefined : loopbackRanges(env);
  const stack = await startStack(
    {
      services: [...services, ...added.map((definition) => ({ definition, port: 0 }))],
      known: await builtInAtGateway(),
      pages: consolePages,
      gatewayPort,
      everyScope,
    },
    { env: { ...env, CALLER_ALLOW_CIDRS: lentRanges ?? env.CALLER_ALLOW_CIDRS }, logger },
  );
  console.log(banner(stack, lentRanges !== undefined));
  return stack;
}
