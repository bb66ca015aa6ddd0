import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { repeat } from "../../kit/core/repeat.js";
import { type Dialing, openEndpoint } from "../../kit/remote/endpoint.js";
import type { Catalog } from "./catalog.js";
import { createSchemaChecker, type Offer } from "./offer.js";
import { readDescriptorSet } from "./schema/from-file.js";
import { reflect } from "./schema/from-reflection.js";
import { BadSchema } from "./schema/limits.js";
import type { RawSchema } from "./schema/link.js";
import type { KnownService } from "./served.js";
import type { BackendEntry } from "./settings.js";

const WAIT_AT_START_MS = 1000;
const CHECK_EVERY_MS = 1000;
const REREAD_EVERY_MS = 20_000;
const MAX_CAUSE_LENGTH = 500;
const NO_ROUTES =
  "back end has no REST routes; if its proto has some, its reflection drops them, so list it as FILE=URL";

export interface DiscoveryOptions extends Dialing {
  readonly catalog: Catalog;
  readonly known: readonly KnownService[];
}

type Reading = { readonly schema: RawSchema } | { readonly error: unknown };

/**
 * Learns what the back ends serve, and follows their changes. Those that answer within a second are
 * served from the start, and in their listed order, which decides a collision between them.
 */
export async function discover(
  entries: readonly BackendEntry[],
  options: DiscoveryOptions,
): Promise<void> {
  const patience = sleep(WAIT_AT_START_MS, undefined, { ref: false });
  const started = entries.map((entry) => {
    const backend = follow(entry, options);
    return { entry, backend, first: backend.read() };
  });
  for (const { entry, backend, first } of started) {
    const reading = await (entry.file === undefined ? Promise.race([first, patience]) : first);
    if (reading && "error" in reading && reading.error instanceof StartupError) throw reading.error;
    if (reading) backend.begin(reading);
    else void first.then(backend.begin);
  }
}

interface Followed {
  read(): Promise<Reading>;
  /** Takes the first reading, and reads again from then on. */
  begin(first: Reading): void;
}

function follow({ url, file }: BackendEntry, options: DiscoveryOptions): Followed {
  const { catalog, known, logger, onStop } = options;
  const endpoint = openEndpoint(url, "BACKEND_URLS", options);
  const stopping = new AbortController();
  let stopRepeating: (() => void) | undefined;
  onStop(() => {
    stopping.abort();
    stopRepeating?.();
  });

  let served: RawSchema | undefined;
  const offersIn = createSchemaChecker(known);
  let lastProblem: string | undefined;
  let dueAt = 0;
  let closedConnections = 0;

  function read(): Promise<Reading> {
    closedConnections = endpoint.closedConnections;
    const schema =
      file === undefined ? reflect(endpoint, stopping.signal) : readDescriptorSet(file);
    return schema.then(
      (found) => ({ schema: found }),
      (error: unknown) => ({ error }),
    );
  }

  function take(reading: Reading): void {
    if (stopping.signal.aborted) return;
    const isAway = "error" in reading && !(reading.error instanceof BadSchema);
    dueAt = isAway ? 0 : performance.now() + REREAD_EVERY_MS;
    try {
      if ("error" in reading) throw reading.error;
      if (!isDeepStrictEqual(reading.schema, served)) admit(offersIn(reading.schema));
      served = reading.schema;
      lastProblem = undefined;
    } catch (error) {
      const cause = causeOf(error).slice(0, MAX_CAUSE_LENGTH);
      // An outage has many causes in turn, and is logged once.
      const problem = isAway ? "away" : cause;
      if (problem === lastProblem) return;
      lastProblem = problem;
      const fields = { url: endpoint.origin, cause, keeps_earlier_schema: served !== undefined };
      if (isAway) logger.warn(fields, "back end's schema cannot be read; trying again");
      else logger.error(fields, "back end refused");
    }
  }

  function admit(offers: readonly Offer[]): void {
    catalog.admit(endpoint, offers);
    const services = offers.map(({ service }) => service.typeName);
    const routes = offers.flatMap((offer) => offer.routes).length;
    logger.info({ url: endpoint.origin, services, routes }, "back end served");
    if (routes === 0 && file === undefined)
      logger.warn({ url: endpoint.origin, services }, NO_ROUTES);
  }

  async function run(): Promise<void> {
    const mayHaveRestarted = endpoint.closedConnections !== closedConnections;
    if (mayHaveRestarted || performance.now() >= dueAt) take(await read());
  }

  return {
    read,
    begin(first) {
      take(first);
      if (stopping.signal.aborted) return;
      stopRepeating = repeat({ name: "reading a schema", everyMs: CHECK_EVERY_MS, logger, run });
    },
  };
}
