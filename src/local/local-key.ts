import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import {
  EVERY_SCOPE,
  generateApiKey,
  hashApiKey,
  looksLikeApiKey,
} from "../gateway/keys/api-key.js";
import { createApiKeyStore } from "../gateway/keys/key-store.js";
import { keysSchema } from "../gateway/keys/schema.js";
import type { Cleanup } from "../kit/app/cleanup.js";
import { causeOf, StartupError } from "../kit/core/errors.js";
import type { Logger } from "../kit/core/logger.js";
import { repeat } from "../kit/core/repeat.js";
import { withDatabase } from "./admin.js";

const NAME = "local";

export interface LocalKeyOptions {
  readonly url: string;
  readonly dataDir: string;
  readonly logger: Logger;
  readonly cleanup: Cleanup;
}

/** Makes sure that the data folder holds an API key which the database knows, and gives its file. */
export async function provideLocalKey({
  url,
  dataDir,
  logger,
  cleanup,
}: LocalKeyOptions): Promise<string> {
  const file = join(dataDir, "api-key");
  const hash = hashApiKey(await readOrCreate(dataDir, file));

  const register = (): Promise<void> =>
    withDatabase(url, [keysSchema], logger, async (database) => {
      const store = createApiKeyStore(database);
      const keys = await store.all();
      const known = keys.find((key) => key.hash === hash);
      if (known?.revokedAt)
        logger.warn({ file }, "the local API key is revoked; delete its file to get a new one");
      if (known !== undefined) return;
      // Another data folder may use the same database, and its key stays as it is.
      const isTaken = keys.some((key) => key.name === NAME && key.revokedAt === null);
      await store.add({
        name: isTaken ? `${NAME}-${hash.slice(0, 6)}` : NAME,
        hash,
        scopes: [EVERY_SCOPE],
        rateLimit: null,
        expiresAt: null,
      });
    });

  await register().catch(() => {
    const stop = repeat({
      name: "storing the local API key",
      everyMs: 1000,
      logger,
      run: () => register().then(stop),
    });
    cleanup.add(stop);
  });
  return file;
}

async function readOrCreate(dataDir: string, file: string): Promise<string> {
  const saved = (await readFile(file, "utf8").catch(() => "")).trim();
  if (looksLikeApiKey(saved)) return saved;
  const key = generateApiKey();
  try {
    await mkdir(dataDir, { recursive: true, mode: 0o700 });
    await writeFile(file, `${key}\n`, { mode: 0o600 });
  } catch (error) {
    throw new StartupError(`DATA_DIR takes a folder that can be written (${causeOf(error)})`);
  }
  return key;
}
