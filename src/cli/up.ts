import type { Command } from "commander";
import type { AppOptions } from "../kit/app/start-app.js";
import { StartupError } from "../kit/core/errors.js";
import { port } from "../kit/core/setting-types.js";
import { parseSetting } from "../kit/core/settings.js";
import type { ServiceDefinition } from "../kit/index.js";
import type { Backends, RunningStack } from "../local/up.js";
import { banner } from "./banner.js";
import { everyScope } from "./every-scope.js";
import { loadServices } from "./load-module.js";
import { runUntilSignal } from "./run-until-signal.js";
import { builtIn, builtInAtGateway } from "./services.js";

export interface UpFlags extends Record<"userPort" | "callerPort" | "gatewayPort", string> {
  readonly databasePort?: string;
  readonly servicePort?: string[];
  readonly with?: string[];
}

export function addUpCommand(program: Command): void {
  withUpFlags(program.command("up"))
    .description(
      "run user, caller and gateway, on an embedded PostgreSQL unless DATABASE_URL is set",
    )
    .action((flags: UpFlags) =>
      runUntilSignal(async (options) => {
        const added = (await Promise.all((flags.with ?? []).map(loadServices))).flat();
        const names = added.map(({ name }) => name);
        const unknown = [...servicePortsOf(flags).keys()].find((name) => !names.includes(name));
        if (unknown !== undefined)
          throw new StartupError(`--service-port names ${unknown}, which --with does not add`);
        const stack = await up(flags, options, { added });
        console.log(banner(stack, stack.callerMayUseLoopback));
        return stack;
      }),
    );
}

/** Collects the values of a flag that may be repeated. */
export const repeated = (value: string, earlier: string[] = []): string[] => [...earlier, value];

export function withUpFlags(command: Command): Command {
  return command
    .option("--user-port <port>", "the user service's port", "8080")
    .option("--caller-port <port>", "the caller service's port", "8081")
    .option("--gateway-port <port>", "the gateway's port", "8000")
    .option("--database-port <port>", "the embedded database's port (default: a free one)")
    .option(
      "--service-port <name=port>",
      "the port of a service of your own (default: a free one); may be repeated",
      repeated,
    )
    .option("--with <module>", "add a service or a project of your own; may be repeated", repeated);
}

export function servicePortsOf({ servicePort = [] }: UpFlags): Map<string, number> {
  return new Map(
    servicePort.map((pair) => {
      const [, name, number] = /^(.+)=(.*)$/.exec(pair) ?? [];
      if (name === undefined) throw new StartupError("--service-port takes NAME=PORT");
      return [name, parseSetting("--service-port", port, number ?? "")];
    }),
  );
}

/** Starts twotier's own services and the gateway, with the services that `own` adds. */
export async function up(
  flags: UpFlags,
  { env, logger }: AppOptions,
  own: { added?: ServiceDefinition[]; backends?: Backends },
): Promise<RunningStack & { callerMayUseLoopback: boolean }> {
  const { loopbackRanges, startStack } = await import("../local/up.js");
  const { consolePages } = await import("../console/pages.js");
  const { joinUserReads } = await import("../services/user/client.js");
  const ports = servicePortsOf(flags);
  const services = [
    { definition: await builtIn.user(), port: parseSetting("--user-port", port, flags.userPort) },
    {
      definition: await builtIn.caller(),
      port: parseSetting("--caller-port", port, flags.callerPort),
    },
    ...(own.added ?? []).map((definition) => ({
      definition,
      port: ports.get(definition.name) ?? 0,
    })),
  ];

  const defaultRanges = env.CALLER_ALLOW_CIDRS?.trim() ? undefined : loopbackRanges(env);
  const stack = await startStack(
    {
      services,
      backends: own.backends,
      known: await builtInAtGateway(),
      pages: consolePages,
      wrapClient: joinUserReads,
      gatewayPort: parseSetting("--gateway-port", port, flags.gatewayPort),
      databasePort: parseSetting("--database-port", port, flags.databasePort ?? "0") || undefined,
      everyScope,
    },
    { env: { ...env, CALLER_ALLOW_CIDRS: defaultRanges ?? env.CALLER_ALLOW_CIDRS }, logger },
  );
  return { ...stack, callerMayUseLoopback: defaultRanges !== undefined };
}
