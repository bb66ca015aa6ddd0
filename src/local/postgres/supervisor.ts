import { setTimeout as sleep } from "node:timers/promises";
import { causeOf } from "../../kit/core/errors.js";
import { startPostmaster } from "./postmaster.js";
import type { Cluster } from "./program.js";

const RETRY_MS = 1000;

/** Starts the server, and starts it again on the same port whenever it dies. */
export async function supervise(
  cluster: Cluster,
  fixedPort: number | undefined,
): Promise<{ port: number; stop(): Promise<void> }> {
  const { logger } = cluster;
  let postmaster = await startPostmaster(cluster, { port: fixedPort });
  const { port } = postmaster;
  let stopping = false;
  let restarting: Promise<void> | undefined;

  function watch(): void {
    void postmaster.ended.then(({ lastError }) => {
      if (stopping) return;
      logger.warn({ cause: lastError }, "the embedded database died, starting it again");
      restarting = restart();
    });
  }

  async function restart(): Promise<void> {
    while (!stopping) {
      try {
        postmaster = await startPostmaster(cluster, { port });
        logger.info({}, "the embedded database is back");
        return watch();
      } catch (error) {
        logger.error({ cause: causeOf(error) }, "the embedded database did not start again");
        await sleep(RETRY_MS);
      }
    }
  }

  watch();
  return {
    port,
    async stop() {
      stopping = true;
      await restarting;
      await postmaster.stop();
    },
  };
}
