import { CallerService } from "../../gen/caller/v1/caller_pb.js";
import { defineService, type ServiceDefinition } from "../../kit/index.js";
import { measuresOf } from "./metrics.js";
import { type CallerOptions, openCaller } from "./open-caller.js";
import { callerSettings } from "./settings.js";
import { createCallerTracing } from "./spans.js";

/** `network` lets a test bring its own resolver and proxy variables. */
export function defineCaller(
  network: Pick<CallerOptions, "resolver" | "env"> = {},
): ServiceDefinition {
  return defineService({
    name: "caller",
    service: CallerService,
    port: 8081,
    migrations: new URL("../../../migrations/caller", import.meta.url),
    // The caller keeps serving while the database is down, because the journal holds the rows.
    databaseOptional: true,
    settings: callerSettings,
    async create({ settings, dataDir, database, logger, metrics, tracer, workers, onStop }) {
      const tracing = tracer && createCallerTracing(tracer.span);
      const caller = await openCaller({
        ...network,
        settings,
        dataDir,
        logger,
        database,
        tracing,
        workers,
      });
      onStop(caller.close);
      metrics.add(...measuresOf(caller.stats));
      metrics.add({
        name: "twotier_call_doubtful_replies_total",
        help: "Replies of targets whose framing was in doubt, so that their connection was closed.",
        read: caller.doubtfulReplies,
      });
      return caller.api;
    },
  });
}

export default defineCaller();
