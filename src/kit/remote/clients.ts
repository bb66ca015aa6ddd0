import type { DescService } from "@bufbuild/protobuf";
import type { Client, UnaryOperation } from "../core/api.js";
import { operationOf } from "../core/api.js";
import type { Logger } from "../core/logger.js";
import { readSettings } from "../core/settings.js";
import type { Tracer } from "../core/tracer.js";
import { createConnection } from "./connection.js";
import { NoAnswer } from "./no-answer.js";
import { createRemoteApi } from "./remote-api.js";
import { withResilience } from "./resilience.js";
import { serviceUrl, urlSettingOf } from "./settings.js";

// Under the 30 s within which the calling service must reply itself.
const DEADLINE_MS = 28_000;

/** The services that share this process, by their full names. One has its URL once it listens. */
export type Neighbours = ReadonlyMap<string, string | undefined>;

export interface ClientsOptions {
  readonly env: NodeJS.ProcessEnv;
  readonly neighbours: Neighbours | undefined;
  readonly logger: Logger;
  readonly tracer: Tracer | undefined;
  readonly onStop: (step: () => unknown) => void;
}

/** A typed client of another service: a neighbour, or else the one that its URL setting names. */
export function openClient<Service extends DescService>(
  service: Service,
  { env, neighbours, logger, tracer, onStop }: ClientsOptions,
): Client<Service> {
  const setting = urlSettingOf(service);
  const configured = neighbours?.has(service.typeName)
    ? undefined
    : readSettings({ [setting]: { type: serviceUrl, required: true } }, env)[setting];

  let opened: object | undefined;
  function open(): object {
    const url = configured ?? neighbours?.get(service.typeName);
    if (url === undefined) throw new NoAnswer(new Error(`${service.typeName} has not started`));
    const connection = createConnection(url);
    onStop(connection.close);
    const remote = createRemoteApi(service, { connection, timeoutMs: DEADLINE_MS, tracer });
    return withResilience(service, remote, logger).api;
  }

  const operations = service.methods.map((method) => {
    const call: UnaryOperation = (request, context) => {
      opened ??= open();
      return operationOf<UnaryOperation>(opened, method)(request, context);
    };
    return [method.localName, call];
  });
  return Object.fromEntries(operations) as Client<Service>;
}
