import { randomInt } from "node:crypto";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { isIP } from "node:net";
import pg from "pg";
import { type Host, socketPath } from "../connection-string/hosts.js";
import type { ConnectionOptions, TargetSessionAttrs } from "../connection-string/options.js";
import { openSession, type Session } from "./session.js";

const MAX_AVOIDED = 32;

export interface HostSession extends Session {
  /** Makes new connections try this session's host last. */
  avoidHost(): void;
}

/**
 * Returns a function that connects to the first suitable host, as libpq does. A host or address
 * that fails moves to the back of the list, so that later connections do not wait for it again.
 */
export function createConnector(
  options: ConnectionOptions,
): (closing: AbortSignal) => Promise<HostSession> {
  let hosts = options.hosts;
  let avoided: (string | undefined)[] = [];
  const avoid = (host: Host, address?: string): void => {
    hosts = [...hosts.filter((other) => other !== host), host];
    if (address)
      avoided = [...avoided.filter((other) => other !== address), address].slice(-MAX_AVOIDED);
  };
  const inTurn = <Item>(items: readonly Item[]): readonly Item[] =>
    options.shuffleHosts ? shuffled(items) : items;
  const targets: TargetSessionAttrs[] =
    options.target === "prefer-standby" ? ["standby", "any"] : [options.target];

  return async (closing) => {
    const limited = <Result>(work: (signal: AbortSignal) => Promise<Result>): Promise<Result> =>
      withinLimit(options.connectTimeoutMs, closing, work);
    const failures = new Set<string>();
    for (const target of targets) {
      for (const host of inTurn(hosts)) {
        const note = (error: Error): never[] => {
          const where = options.hosts.length > 1 ? `${host.name}:${host.port}: ` : "";
          failures.add(where + error.message);
          return [];
        };
        const found = await limited(() => addressesOf(host)).catch(note);
        const addresses = inTurn(found.toSorted((a, b) => avoided.indexOf(a) - avoided.indexOf(b)));
        for (const address of addresses) {
          // An address that drops packets, as IPv6 often does, must leave time for the others.
          const isLast = address === addresses.at(-1);
          const dialMs = isLast ? undefined : options.connectTimeoutMs / addresses.length;
          try {
            const session = await limited((signal) =>
              openSession({ ...host, address, dialMs }, target, options, signal),
            );
            return { ...session, avoidHost: () => avoid(host, address) };
          } catch (error) {
            // As in libpq, an error from the server ends the search, unless the server is starting
            // or stopping. A connection error (SQLSTATE class 08) does not end it either, because a
            // pooler such as PgBouncer sends one when its server is down.
            const refused =
              error instanceof pg.DatabaseError && !/^(08|57P)/.test(error.code ?? "");
            if (refused && !host.guessed) throw error;
            note(error as Error);
            avoid(host, address);
          }
        }
        if (found.length === 0) avoid(host);
      }
    }
    throw new Error([...failures].join("; "));
  };
}

async function addressesOf(host: Host): Promise<(string | undefined)[]> {
  if (host.address !== undefined || socketPath(host) || isIP(host.name)) return [host.address];
  return (await lookup(host.name, { all: true })).map(({ address }) => address);
}

async function withinLimit<Result>(
  ms: number,
  closing: AbortSignal,
  work: (signal: AbortSignal) => Promise<Result>,
): Promise<Result> {
  closing.throwIfAborted();
  const limit = new AbortController();
  const abort = (): void => limit.abort(new Error(`no connection within ${ms} ms`));
  const timer = setTimeout(abort, ms);
  closing.addEventListener("abort", abort);
  try {
    const expired = once(limit.signal, "abort").then(() => Promise.reject(limit.signal.reason));
    return await Promise.race([expired, work(limit.signal)]);
  } finally {
    clearTimeout(timer);
    closing.removeEventListener("abort", abort);
  }
}

function shuffled<Item>(items: readonly Item[]): Item[] {
  const result: Item[] = [];
  for (const item of items) result.splice(randomInt(result.length + 1), 0, item);
  return result;
}
