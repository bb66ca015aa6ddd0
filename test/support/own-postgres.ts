import { mkdtemp, rm } from "node:fs/promises";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { openCluster, urlOf } from "../../src/local/postgres/cluster.js";
import { startPostmaster } from "../../src/local/postgres/postmaster.js";

const ignore = () => {};
const logger = { debug: ignore, info: ignore, warn: ignore, error: ignore };

/** An embedded server in a temporary folder, which nothing starts again behind a test's back. */
export async function startTemporaryPostgres(settings: Record<string, string> = {}) {
  const dataDir = await mkdtemp(join(tmpdir(), "twotier-test-"));
  const cluster = await openCluster(dataDir, logger);
  let postmaster = await startPostmaster(cluster, { settings });
  const { port } = postmaster;
  return {
    url: await urlOf(cluster.folder, port),
    /** kill -9 of the main process. Its workers end as soon as they notice. */
    async crash() {
      postmaster.signal("SIGKILL");
      await postmaster.ended;
    },
    /** Starts it again, with the same data and address. */
    async start() {
      postmaster = await startPostmaster(cluster, { port, settings });
    },
    /** Stops it for good and deletes its data. */
    async stop() {
      await postmaster.stop();
      await rm(dataDir, { recursive: true, force: true, maxRetries: 5 });
    },
  };
}
