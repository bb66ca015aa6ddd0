import dns from "node:dns";
import http2, { type ClientHttp2Session } from "node:http2";
import { isIP, type LookupFunction } from "node:net";
import { promisify } from "node:util";
import { stripBrackets } from "../../common/addresses.js";
import type { Logger } from "../core/logger.js";
import { repeat } from "../core/repeat.js";
import type { TlsFiles } from "../os/tls-files.js";
import { serverAttributesOf } from "../telemetry/rpc-spans.js";
import { Breaker } from "./breaker.js";
import { checkHealth } from "./health-check.js";
import { Replica } from "./replica.js";

const CHECK_EVERY_MS = 1000;
const LOOK_UP_EVERY_MS = 2000;
// A header over Node's limit destroys the whole connection. A server that has been told the limit
// fails only that call.
const MAX_HEADER_BYTES = 64 * 1024;

/** The options that all of a process's connections to other services share. */
export interface Dialing {
  readonly tls?: TlsFiles;
  readonly logger: Logger;
  readonly onStop: (step: () => unknown) => void;
}

/** One URL of a back end. Each address of its host is a replica. */
export interface Endpoint {
  /** The URL without a password or a path, for the log. */
  readonly origin: string;
  /** Never empty. It is a new array after each change. */
  readonly replicas: readonly Replica[];
  /** Turns on health checks for a single replica, because other URLs can take its calls. */
  markAsOneOfSeveral(): void;
}

/**
 * Opens a URL, and keeps its DNS addresses and their health up to date. `backend` is its name in
 * the log. `onConnectionClosed` is a hint that the back end may have restarted.
 */
export function openEndpoint(
  url: string,
  backend: string,
  dialing: Dialing,
  onConnectionClosed?: () => void,
): Endpoint {
  const { tls, logger, onStop } = dialing;
  const { origin, hostname, protocol } = new URL(url);
  const sessions = new Set<ClientHttp2Session>();
  let isOneOfSeveral = false;

  function dial(address: string): ClientHttp2Session {
    const session = http2.connect(origin, {
      maxSessionMemory: 256,
      peerMaxConcurrentStreams: 10_000,
      settings: { maxHeaderListSize: MAX_HEADER_BYTES },
      // Each header counts as 32 bytes more than its text, so the limit in bytes is reached first.
      maxHeaderListPairs: MAX_HEADER_BYTES / 32,
      // Only the DNS lookup is replaced, so the certificate is still checked against the host name.
      ...(address !== hostname && { lookup: lookUpAs(address) }),
      ...(protocol === "https:" && tls?.current),
    });
    sessions.add(session);
    return session.once("close", () => {
      sessions.delete(session);
      onConnectionClosed?.();
    });
  }

  function replicaAt(address: string): Replica {
    const breaker = new Breaker((isOpen) => {
      if (isOpen) logger.warn({ backend, url: origin, address }, "circuit breaker opened");
      else logger.info({ backend, url: origin, address }, "circuit breaker closed");
    });
    return new Replica(() => dial(address), breaker, serverAttributesOf(new URL(url)));
  }

  // Until the first DNS lookup has finished, connections use the host name.
  let byAddress = new Map([[hostname, replicaAt(hostname)]]);
  const endpoint = {
    origin,
    replicas: [...byAddress.values()],
    markAsOneOfSeveral() {
      isOneOfSeveral = true;
    },
  };

  /** If it fails, the addresses that are known stay in use. */
  async function lookUp(): Promise<void> {
    const found = await promisify(dns.lookup)(hostname, { all: true });
    const addresses = new Set(found.map(({ address }) => address));
    const gone = [...byAddress].filter(([address]) => !addresses.has(address));
    if (addresses.size === 0 || (gone.length === 0 && addresses.size === byAddress.size)) return;
    for (const [, replica] of gone) replica.retire();
    byAddress = new Map([...addresses].map((one) => [one, byAddress.get(one) ?? replicaAt(one)]));
    endpoint.replicas = [...byAddress.values()];
    logger.info({ backend, url: origin, addresses: [...addresses] }, "back end addresses found");
  }

  async function checkReplicas(): Promise<void> {
    const hasChoice = isOneOfSeveral || endpoint.replicas.length > 1;
    const check = async (replica: Replica): Promise<void> => {
      replica.isServing = !hasChoice || (await checkHealth(replica));
    };
    await Promise.all(endpoint.replicas.map(check));
  }

  tls?.onRenewal(() => {
    if (protocol === "https:") for (const replica of endpoint.replicas) replica.retire();
  });
  onStop(() => {
    for (const session of sessions) session.destroy();
  });
  onStop(repeat({ name: "checking health", everyMs: CHECK_EVERY_MS, logger, run: checkReplicas }));
  if (isIP(stripBrackets(hostname)) === 0) {
    // If the failure persists, the next lookup logs it.
    lookUp().catch(() => {});
    const name = `looking up ${hostname}`;
    onStop(repeat({ name, everyMs: LOOK_UP_EVERY_MS, logger, run: lookUp }));
  }
  return endpoint;
}

function lookUpAs(address: string): LookupFunction {
  const family = isIP(address);
  return (_name, { all }, done) =>
    process.nextTick(done, null, all ? [{ address, family }] : address, family);
}
