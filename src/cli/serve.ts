import type { Command } from "commander";
import type { AppOptions, RunningApp } from "../kit/app/start-app.js";
import type { ServiceDefinition } from "../kit/index.js";
import { loadService } from "./load-module.js";
import { runWorkers } from "./run-workers.js";
import { builtIn, builtInAtGateway } from "./services.js";

/** The commands that run one service. Each loads only what it runs, which keeps its memory small. */
export function addServeCommands(program: Command): void {
  program
    .command("user")
    .description("run the user service (PORT, 8080); needs DATABASE_URL")
    .action(() => serve(builtIn.user));
  program
    .command("caller")
    .description("run the caller service (PORT, 8081)")
    .action(() => serve(builtIn.caller));
  program
    .command("serve")
    .description("run a service of your own (PORT, 8080)")
    .argument("<module>", "a file whose default export comes from defineService")
    .action((module: string) => serve(() => loadService(module)));
  program
    .command("gateway")
    .description("run the gateway (PORT, 8000); needs the URLs of its back ends")
    .action(() => runWorkers(startGateway));
}

function serve(load: () => Promise<ServiceDefinition>): Promise<void> {
  return runWorkers(async (options) => {
    const { startService } = await import("../kit/app/start-service.js");
    const { joinUserReads } = await import("../services/user/client.js");
    return startService(await load(), { ...options, wrapClient: joinUserReads });
  });
}

async function startGateway(options: AppOptions): Promise<RunningApp> {
  const gateway = await import("../gateway/start-gateway.js");
  const { consolePages } = await import("../console/pages.js");
  return gateway.startGateway(await builtInAtGateway(), { ...options, pages: consolePages });
}
