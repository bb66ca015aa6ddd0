import type { Command } from "commander";
import type { AppOptions } from "../apps/app.js";
import { optionsFromEnvironment } from "../apps/environment.js";
import { port } from "../apps/setting-types.js";
import { parseSetting } from "../apps/settings.js";
import { banner } from "./banner.js";
import { tuneHeap } from "./heap.js";

type Start = (options: AppOptions) => Promise<{ stop(): Promise<void> }>;
type UpFlags = Record<"userPort" | "callerPort" | "gatewayPort", string>;

/** Each command loads its own app only, which keeps a service's memory small. */
export function addServeCommands(program: Command): void {
  program
    .command("up")
    .description(
      "run user, caller and gateway, on an embedded PostgreSQL unless DATABASE_URL is set",
    )
    .option("--user-port <port>", "the user service's port", "8080")
    .option("--caller-port <port>", "the caller service's port", "8081")
    .option("--gateway-port <port>", "the gateway's port", "8000")
    .action((flags: UpFlags) =>
      serve(async (options) => {
        const ports = {
          user: parseSetting("--user-port", port, flags.userPort),
          caller: parseSetting("--caller-port", port, flags.callerPort),
          gateway: parseSetting("--gateway-port", port, flags.gatewayPort),
        };
        const stack = await (await import("../apps/up.js")).startStack(options, ports);
        console.log(banner(stack));
        return stack;
      }),
    );
  program
    .command("user")
    .description("run the user service (PORT, 8080); needs DATABASE_URL")
    .action(() => serve(async (options) => (await import("../apps/user.js")).startUser(options)));
  program
    .command("caller")
    .description("run the caller service (PORT, 8081)")
    .action(() =>
      serve(async (options) => (await import("../apps/caller.js")).startCaller(options)),
    );
  program
    .command("gateway")
    .description("run the gateway (PORT, 8000); needs USER_SERVICE_URL and CALLER_SERVICE_URL")
    .action(() =>
      serve(async (options) => (await import("../apps/gateway.js")).startGateway(options)),
    );
}

async function serve(start: Start): Promise<void> {
  tuneHeap();
  // Set before the start, so that an early signal stops in order too. Repeats are ignored: under
  // npm, one Ctrl-C arrives twice.
  const signalled = new Promise<string>((resolve) => {
    for (const signal of ["SIGTERM", "SIGINT", "SIGHUP"]) process.on(signal, () => resolve(signal));
  });
  const options = await optionsFromEnvironment(1);
  const running = await start(options);
  options.logger.info({ signal: await signalled }, "shutting down");
  await running.stop();
}
