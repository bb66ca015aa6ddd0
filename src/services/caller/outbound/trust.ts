import { constants } from "node:crypto";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { delimiter, join } from "node:path";
import tls, { type SecureContext } from "node:tls";
import { ALL_CA_BUNDLES, CA_FOLDERS } from "../../../common/system-cas.js";
import { causeOf, type Logger } from "../../../kit/index.js";

const CERTIFICATE = /-----BEGIN (TRUSTED |X509 )?CERTIFICATE-----[^-]+-----END \1CERTIFICATE-----/g;

/** The TLS settings of every outbound connection. `ca` is all that they trust. */
export function createClientContext(ca: string[], offerDh: boolean): SecureContext {
  return tls.createSecureContext({
    ca,
    ciphers: offerDh ? undefined : `${tls.DEFAULT_CIPHERS}:!DHE`,
    // As in Go, a listed certificate is trusted even if its own issuer is not listed.
    allowPartialTrustChain: true,
    // A server without secure renegotiation is accepted, and no server may renegotiate.
    secureOptions: constants.SSL_OP_LEGACY_SERVER_CONNECT | constants.SSL_OP_NO_RENEGOTIATION,
  });
}

/**
 * Returns Node's roots, NODE_EXTRA_CA_CERTS and the system's CAs. As in Go, SSL_CERT_FILE replaces
 * the system's bundle, and SSL_CERT_DIR replaces its folders.
 */
export function readTrustedCertificates(env: NodeJS.ProcessEnv, logger?: Logger): string[] {
  /**
   * Skips a path that cannot be read. It logs a warning if an environment variable named the path.
   */
  function read(path: string, reader: (path: string) => string[], variable?: string): string[] {
    try {
      return reader(path);
    } catch (error) {
      if (variable) logger?.warn({ path, cause: causeOf(error) }, `cannot read ${variable}`);
      return [];
    }
  }
  const inFolder = (folder: string): string[] =>
    readdirSync(folder).flatMap((name) => read(join(folder, name), inFile));

  const { SSL_CERT_FILE: file, SSL_CERT_DIR: folders, NODE_EXTRA_CA_CERTS: extra } = env;
  const bundle = file || ALL_CA_BUNDLES.find((path) => read(path, inFile).length > 0);
  const certificates = [
    ...tls.rootCertificates,
    ...(extra ? read(extra, inFile, "NODE_EXTRA_CA_CERTS") : []),
    ...(bundle ? read(bundle, inFile, "SSL_CERT_FILE") : []),
    ...(folders ? folders.split(delimiter).filter(Boolean) : CA_FOLDERS).flatMap((folder) =>
      read(folder, inFolder, folders && "SSL_CERT_DIR"),
    ),
    ...inKeychain(),
  ];
  // Remove duplicates. Most certificates are listed three or four times, and parsing them is slow.
  return [...new Map(certificates.map((pem) => [pem.replace(/\s/g, ""), pem])).values()];
}

function inFile(path: string): string[] {
  // Reading a pipe could block for ever.
  if (!statSync(path).isFile()) throw new Error("not a file");
  return readFileSync(path, "latin1").match(CERTIFICATE) ?? [];
}

/** macOS and Windows keep their CAs in a store that Node can read from version 22.15. */
function inKeychain(): string[] {
  if (process.platform !== "darwin" && process.platform !== "win32") return [];
  const newerTls: typeof tls & { getCACertificates?(type: "system"): string[] } = tls;
  return newerTls.getCACertificates?.("system") ?? [];
}
