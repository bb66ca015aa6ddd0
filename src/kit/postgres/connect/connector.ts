import { randomInt } from "node:crypto";
import { lookup } from "node:dns/promises";
import { once } from "node:events";
import { isIP } from "node:net";
import pg from "pg";
import { type Host, socketPath } from "../connection-string/hosts.js";
import type { ConnectionOptions, Target } from "../connection-string/options.js";
import { openSession, type Session } from "./session.js";

export interface HostSession extends Session {
  /** Makes new connections try this session's host last. */
  avoidHost(): void;
}

/**
 * Gives a function that connects to the first host that suits, as libpq does. A host that fails
 * goes to the back of the list, so that later connections do not wait for it again.
 */
export function createConnector(
  options: ConnectionOptions,
): (closing: AbortSignal) => Promise<HostSession> {
  let hosts = options.hosts;
  const avoid = (host: Host): void => {
    hosts = [...hosts.filter((other) => other !== host), host];
  };
  const inTurn = <Item>(items: readonly Item[]): readonly Item[] =>
    options.shuffleHosts ? shuffled(items) : items;
  const targets: Target[] =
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
        for (const address of inTurn(await limited(() => addressesOf(host)).catch(note))) {
          try {
            const session = await limited((signal) =>
              openSession({ ...host, address }, target, options, signal),
            );
            return { ...session, avoidHost: () => avoid(host) };
          } catch (error) {
            // As in libpq, a server's refusal is final unless it is only starting or stopping.
            const refused = error instanceof pg.DatabaseError && !error.code?.startsWith("57P");
            if (refused && !host.guessed) throw error;
            note(error as Error);
          }
        }
        avoid(host);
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
