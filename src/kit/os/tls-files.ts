import { readFile } from "node:fs/promises";
import { isDeepStrictEqual } from "node:util";
import { causeOf, StartupError } from "../core/errors.js";
import type { Logger } from "../core/logger.js";
import { repeat } from "../core/repeat.js";
import {
  checkTlsMaterial,
  type TlsMaterial,
  type TlsSettingNames,
  trustIntermediates,
} from "./tls-material.js";

const CHECK_EVERY_MS = 1000;

export interface TlsFilesOptions<Name extends string> {
  readonly names: TlsSettingNames<Name>;
  /** The settings that hold the files' paths. Any of them may be unset. */
  readonly settings: Readonly<Record<NoInfer<Name>, string | undefined>>;
  readonly logger: Logger;
  readonly checkEveryMs?: number;
}

export interface TlsFiles {
  /** The last valid contents, as options for `node:tls`. It is a new object after each renewal. */
  readonly current: TlsMaterial;
  onRenewal(listener: (material: TlsMaterial) => void): void;
  close(): void;
}

/**
 * Loads and validates a certificate, its key and a CA file, and reloads them when they change.
 * Returns undefined if none is set. It polls the contents, because file events miss swapped
 * symlinks and network mounts.
 */
export async function openTlsFiles<Name extends string>(
  options: TlsFilesOptions<Name>,
): Promise<TlsFiles | undefined> {
  const { names, settings, logger, checkEveryMs = CHECK_EVERY_MS } = options;
  if (Object.values(names).every((name) => settings[name] === undefined)) return undefined;

  async function read(name: Name): Promise<string | undefined> {
    const path: string | undefined = settings[name];
    if (path === undefined) return undefined;
    // The system's message is not used. It quotes the path, and someone may have pasted a private
    // key in its place.
    return readFile(path, "utf8").catch(({ code }) => {
      throw new StartupError(`${name} takes the path of a file that can be read (${code})`);
    });
  }
  const readAll = async (): Promise<TlsMaterial> => ({
    cert: await read(names.cert),
    key: await read(names.key),
    ca: await read(names.ca),
  });

  let lastGood = await readAll();
  checkTlsMaterial(lastGood, names);
  let current = trustIntermediates(lastGood, names);
  let lastRead = lastGood;
  let lastProblem: string | undefined;
  const listeners: ((material: TlsMaterial) => void)[] = [];

  async function renew(): Promise<void> {
    const found = await readAll();
    // The files may be half-written, so wait until two reads in a row are the same.
    const hasSettled = isDeepStrictEqual(found, lastRead);
    lastRead = found;
    if (!hasSettled) return;
    if (!isDeepStrictEqual(found, lastGood)) {
      checkTlsMaterial(found, names);
      lastGood = found;
      current = trustIntermediates(found, names);
      for (const listener of listeners) listener(current);
      logger.info({ settings: Object.values(names) }, "renewed TLS files are in use");
    }
    lastProblem = undefined;
  }

  function warnOnce(error: unknown): void {
    const cause = causeOf(error);
    if (cause !== lastProblem) logger.warn({ cause }, "the new TLS files are wrong; the old stay");
    lastProblem = cause;
  }

  return {
    get current() {
      return current;
    },
    onRenewal: (listener) => void listeners.push(listener),
    close: repeat({
      name: "reading the TLS files",
      everyMs: checkEveryMs,
      logger,
      run: () => renew().catch(warnOnce),
    }),
  };
}
