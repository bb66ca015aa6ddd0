import { existsSync } from "node:fs";
import {
  createSecureContext,
  rootCertificates,
  type SecureContext,
  type SecureContextOptions,
} from "node:tls";
import { MAIN_CA_BUNDLES } from "../../../common/system-cas.js";
import { causeOf, StartupError } from "../../core/errors.js";
import { type ParameterReader, wrongParameter } from "./reader.js";
import { inHome, readNamedFile } from "./sources.js";

export interface TlsOptions {
  /** Whether to encrypt, for the first attempt and for a second one if there is one. */
  readonly attempts: readonly ("tls" | "tls-if-offered" | "cleartext")[];
  readonly verify: "nothing" | "chain" | "chain-and-name";
  readonly sendName: boolean;
  /** Starts the handshake without asking first, as PostgreSQL 17 allows. */
  readonly direct: boolean;
  /** Reads the files again, so that renewed certificates need no restart. */
  context(): SecureContext;
}

const MODES = ["disable", "allow", "prefer", "require", "verify-ca", "verify-full"] as const;
const ATTEMPTS: Readonly<Record<string, TlsOptions["attempts"]>> = {
  disable: ["cleartext"],
  allow: ["cleartext", "tls"],
  prefer: ["tls-if-offered", "cleartext"],
};
const VERSIONS = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"] as const;

export function readTlsOptions(read: ParameterReader, env: NodeJS.ProcessEnv): TlsOptions {
  const usual = (name: string): string | undefined =>
    [inHome(env, `.postgresql/${name}`)].find((file) => existsSync(file));
  const givenRoot = read.text("sslrootcert");
  const givenMode = read.choice("sslmode", ...MODES, "no-verify");
  const direct = read.choice("sslnegotiation", "postgres", "direct") === "direct";
  const mode = givenMode ?? (givenRoot === "system" || direct ? "verify-full" : "prefer");
  const attempts = ATTEMPTS[mode] ?? ["tls"];
  if (givenRoot === "system" && mode !== "verify-full") {
    throw wrongParameter("sslrootcert=system", "sslmode=verify-full");
  }
  if (direct && attempts.includes("cleartext")) {
    throw wrongParameter("sslnegotiation=direct", "sslmode=require or stronger");
  }
  if (givenRoot !== undefined && mode === "prefer") {
    read.warn("sslrootcert", "without sslmode=verify-full, a server that fails it gets cleartext");
  }

  const root = mode === "no-verify" ? undefined : (givenRoot ?? usual("root.crt"));
  // Anyone can get a certificate from a public CA, so with public CAs the name is always checked.
  const publicRoots = root === "system" || (root === undefined && mode.startsWith("verify"));
  const crl = read.text("sslcrl") ?? usual("root.crl");
  const key = read.text("sslkey") ?? inHome(env, ".postgresql/postgresql.key");
  let cert = read.text("sslcert") ?? usual("postgresql.crt");
  if (read.choice("sslcertmode", "allow", "disable") === "disable") cert = undefined;
  if (cert !== undefined && !existsSync(cert)) {
    read.warn("sslcert", "its file does not exist");
    cert = undefined;
  }
  const fixed = {
    passphrase: read.text("sslpassword"),
    minVersion: read.choice("ssl_min_protocol_version", ...VERSIONS),
    maxVersion: read.choice("ssl_max_protocol_version", ...VERSIONS),
  };
  const context = cachedContext(() => ({
    ...fixed,
    ca: publicRoots ? systemRoots(env) : root && pemBlocks("sslrootcert", root, "CERTIFICATE"),
    crl: crl && pemBlocks("sslcrl", crl, "X509 CRL"),
    cert: cert && readNamedFile("sslcert", cert),
    key: cert && readNamedFile("sslkey", key),
  }));
  // Load the files now, so that an unusable one stops the start.
  if (mode !== "disable") context();

  const checksName = publicRoots || mode === "verify-full";
  return {
    attempts,
    verify: checksName ? "chain-and-name" : root === undefined ? "nothing" : "chain",
    sendName: read.choice("sslsni", "0", "1") !== "0",
    direct,
    context,
  };
}

/** Throws if the file has no such block, because Node treats an empty `ca` as all public CAs. */
function pemBlocks(parameter: string, file: string, label: string): string[] {
  const block = new RegExp(`-----BEGIN [A-Z\\d ]*${label}-----[^-]*-----END [^-]*-----`, "g");
  const blocks = readNamedFile(parameter, file).match(block);
  if (blocks === null) throw wrongParameter(parameter, `a file with a "BEGIN ${label}" block`);
  return blocks;
}

/** The operating system's CAs, which libpq trusts, and Node's. */
function systemRoots(env: NodeJS.ProcessEnv): string[] {
  const files = [env.SSL_CERT_FILE, process.env.NODE_EXTRA_CA_CERTS].filter((file) => !!file);
  const system = env.SSL_CERT_FILE ? [] : MAIN_CA_BUNDLES;
  return [...files, ...system]
    .flatMap((file) => (file && existsSync(file) ? readNamedFile("sslrootcert", file) : []))
    .concat(rootCertificates);
}

/**
 * Caches the context until a file changes, because parsing hundreds of CAs blocks the event loop.
 */
function cachedContext(readFiles: () => SecureContextOptions): () => SecureContext {
  let last: { contents: string; context: SecureContext } | undefined;
  return () => {
    const options = readFiles();
    const contents = JSON.stringify(options);
    try {
      if (last?.contents !== contents) last = { contents, context: createSecureContext(options) };
      return last.context;
    } catch (error) {
      throw new StartupError(
        `DATABASE_URL: sslcert, sslkey, sslpassword or sslcrl cannot be used: ${causeOf(error)}`,
      );
    }
  };
}
