import { onTestFinished } from "vitest";
import { RequestContext } from "../../../src/kit/index.js";
import { openBackendTls } from "../../../src/kit/remote/backend-tls.js";
import { createClients } from "../../../src/kit/remote/clients.js";
import { lab } from "../../gateway/backends/lab.js";
import { captureLogs } from "../../support/services.js";

export const context = () => new RequestContext("r");

/** A client of the lab service, as a service gets it, until the test ends. */
export async function clientOf(urls: string, settings = {}) {
  const { logs, logger } = captureLogs();
  const env = { LAB_SERVICE_URL: urls, ...settings };
  const onStop = (step) => onTestFinished(() => void step());
  const tls = await openBackendTls(env, logger, onStop);
  const options = { env, logger, tls, onStop, neighbours: undefined, tracer: undefined };
  return { client: createClients(options)(lab), logs };
}
