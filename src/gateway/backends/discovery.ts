import { setTimeout as sleep } from "node:timers/promises";
import { isDeepStrictEqual } from "node:util";
import { hasOption } from "@bufbuild/protobuf";
import { http } from "../../gen/google/api/annotations_pb.js";
import { causeOf, StartupError } from "../../kit/core/errors.js";
import { repeat } from "../../kit/core/repeat.js";
import { type Dialing, openEndpoint } from "../../kit/remote/endpoint.js";
import type { Catalog } from "./catalog.js";
import { createSchemaChecker, type OfferOptions, type Offers } from "./offer.js";
import { readDescriptorSet } from "./schema/from-file.js";
import { reflect } from "./schema/from-reflection.js";
import { BadSchema, MAX_CAUSE_LENGTH } from "./schema/limits.js";
import type { RawSchema } from "./schema/link.js";
import type { BackendEntry } from "./settings.js";

const WAIT_AT_START_MS = 1000;
const CHECK_EVERY_MS = 1000;
const REREAD_EVERY_MS = 20_000;
// The delay between a closed connection and the next read. It lets the back end's other connections
// close too.
const REREAD_PAUSE_MS = 20;
const LEFT_OUT =
  "services that a descriptor set only imports are not served; if this back end runs them, name all of its services with ?services=";
const UNDESCRIBED = "services that reflection lists and cannot describe are not served";
const NO_ROUTES =
  "back end has no REST routes; if its proto has some, its reflection drops them, so list it as FILE=URL";

export interface DiscoveryOptions extends Dialing, OfferOptions {
  readonly catalog: Catalog;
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
  const startTimeout = sleep(WAIT_AT_START_MS, undefined, { ref: false });
  const started = entries.map((entry) => {
    const backend = follow(entry, options);
    return { entry, backend, first: backend.read() };
  });
  for (const { entry, backend, first } of started) {
    const reading = await (entry.file === undefined ? Promise.race([first, startTimeout]) : first);
    if (reading && "error" in reading && reading.error instanceof StartupError) throw reading.error;
    if (reading) backend.begin(reading);
    else void first.then(backend.begin);
  }
}

interface Followed {
  read(): Promise<Reading>;
  /** Applies the first reading, and starts to poll for changes. */
  begin(first: Reading): void;
}

function follow({ url, file, serviceNames }: BackendEntry, options: DiscoveryOptions): Followed {
  const { catalog, logger, onStop } = options;
  const endpoint = openEndpoint(url, "BACKEND_URLS", options, onConnectionClosed);
  const stopping = new AbortController();
  let stopRepeating: (() => Promise<void>) | undefined;
  onStop(() => {
    stopping.abort();
    return stopRepeating?.();
  });

  let served: RawSchema | undefined;
  const offersIn = createSchemaChecker(options);
  let lastProblem: string | undefined;
  let dueAt = 0;
  let mayHaveRestarted = false;
  let isReading = true;
  let nextPromptReadAt = 0;

  /** Reads at once, but at most once a second, or a back end that is down would cause a busy loop. */
  function onConnectionClosed(): void {
    mayHaveRestarted = true;
    if (performance.now() < nextPromptReadAt) return;
    nextPromptReadAt = performance.now() + CHECK_EVERY_MS;
    setTimeout(run, REREAD_PAUSE_MS).unref();
  }

  function read(): Promise<Reading> {
    mayHaveRestarted = false;
    isReading = true;
    const schema =
      file === undefined
        ? reflect(endpoint, serviceNames, stopping.signal)
        : readDescriptorSet(file, serviceNames);
    return schema.then(
      (found) => ({ schema: found }),
      (error: unknown) => ({ error }),
    );
  }

  function take(reading: Reading): void {
    isReading = false;
    if (stopping.signal.aborted) return;
    const isDown = "error" in reading && !(reading.error instanceof BadSchema);
    dueAt = isDown ? 0 : performance.now() + REREAD_EVERY_MS;
    try {
      if ("error" in reading) throw reading.error;
      if (!isDeepStrictEqual(reading.schema, served)) admit(offersIn(reading.schema));
      served = reading.schema;
      lastProblem = undefined;
    } catch (error) {
      const cause = causeOf(error).slice(0, MAX_CAUSE_LENGTH);
      // The cause changes during an outage, but the outage is logged only once.
      const problem = isDown ? "down" : cause;
      if (problem === lastProblem) return;
      lastProblem = problem;
      const fields = { url: endpoint.origin, cause, keeps_earlier_schema: served !== undefined };
      if (isDown) logger.warn(fields, "back end's schema cannot be read; trying again");
      else logger.error(fields, "back end refused");
    }
  }

  function admit({ offers, leftOut, undescribed }: Offers): void {
    catalog.admit(endpoint, offers);
    const url = endpoint.origin;
    const services = offers.map(({ service }) => service.typeName);
    const own = catalog.served.filter(({ service }) => services.includes(service.typeName));
    const routes = own.flatMap((one) => one.routes).length;
    logger.info({ url, services, routes }, "back end served");
    if (leftOut.length > 0) logger.warn({ url, services: leftOut }, LEFT_OUT);
    const names = undescribed.map((name) => name.slice(0, MAX_CAUSE_LENGTH));
    if (names.length > 0) logger.warn({ url, services: names }, UNDESCRIBED);
    const methods = offers.flatMap(({ service }) => service.methods);
    // This is not a warning, because a service may have no routes on purpose.
    if (file === undefined && !methods.some((method) => hasOption(method, http)))
      logger.info({ url, services }, NO_ROUTES);
  }

  async function run(): Promise<void> {
    if (isReading || stopping.signal.aborted) return;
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
