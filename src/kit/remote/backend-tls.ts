import type { Logger } from "../core/logger.js";
import { readSettings } from "../core/settings.js";
import { openTlsFiles, type TlsFiles } from "../os/tls-files.js";
import { remoteSettings } from "./settings.js";

/**
 * Loads the CA and the client certificate for `https://` back ends. Returns undefined if none is
 * set.
 */
export async function openBackendTls(
  env: NodeJS.ProcessEnv,
  logger: Logger,
  onStop: (step: () => unknown) => void,
): Promise<TlsFiles | undefined> {
  const files = await openTlsFiles({
    names: { cert: "BACKEND_CERT_FILE", key: "BACKEND_KEY_FILE", ca: "BACKEND_CA_FILE" },
    settings: readSettings(remoteSettings, env),
    logger,
  });
  if (files !== undefined) onStop(files.close);
  return files;
}
