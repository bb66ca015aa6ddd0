import { mkdir, readFile, writeFile } from "node:fs/promises";
import { join } from "node:path";
import {
  type ApiKey,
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
import type { Database } from "../kit/postgres/database.js";
import { withDatabase } from "./admin.js";

const NAME = "local";

export interface LocalKeyOptions {
  readonly url: string;
  /** The environment from which the PG* variables are read. */
  readonly env?: NodeJS.ProcessEnv;
  readonly dataDir: string;
  /** The scopes to store for the key. Default: the wildcard alone. */
  readonly everyScope?: readonly string[];
  readonly logger: Logger;
  readonly cleanup: Cleanup;
}

/** Makes sure that the data folder holds an API key which the database knows, and returns its path. */
export async function provideLocalKey({
  url,
  env,
  dataDir,
  everyScope = [EVERY_SCOPE],
  logger,
  cleanup,
}: LocalKeyOptions): Promise<string> {
  const file = join(dataDir, "api-key");
  const hash = hashApiKey(await readOrCreate(dataDir, file));
  const fallbackName = `${NAME}-${hash.slice(0, 6)}`;

  async function addKey(database: Database): Promise<void> {
    const store = createApiKeyStore(database);
    const keys = await store.all();
    const known = keys.find((key) => key.hash === hash);
    if (known?.revokedAt)
      logger.warn({ file }, "the local API key is revoked; delete its file to get a new one");
    else if (
      known &&
      [NAME, fallbackName].includes(known.name) &&
      lacksOnlyWildcard(known, everyScope)
    ) {
      await store.update(known.name, { scopes: everyScope });
      logger.info({ file }, "the local API key now has every scope, later ones too");
    }
    if (known !== undefined) return;
    // Another data folder may use the same database, and its key stays as it is.
    const isTaken = keys.some((key) => key.name === NAME && key.revokedAt === null);
    await store.add({
      name: isTaken ? fallbackName : NAME,
      hash,
      scopes: everyScope,
      rateLimit: null,
      expiresAt: null,
    });
  }
  const register = (): Promise<void> => withDatabase(url, [keysSchema], logger, addKey, env);

  await register().catch(() => {
    const stop = repeat({
      name: "storing the local API key",
      everyMs: 1000,
      logger,
      run: () => register().then(() => void stop()),
    });
    cleanup.add(stop);
  });
  return file;
}

/** Version 0.1 gave the local key all the scopes that there were, by name. */
function lacksOnlyWildcard({ scopes }: ApiKey, everyScope: readonly string[]): boolean {
  return scopes.join() === everyScope.filter((scope) => scope !== EVERY_SCOPE).join();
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
