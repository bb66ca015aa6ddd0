import pino from "pino";
import { UserService as service } from "../../gen/user/v1/user_pb.js";
// These three are imported so that they are already loaded when a service needs them.
import "../../kit/index.js";
import "../../kit/jobs/open-jobs.js";
import "../../kit/validation/requests.js";
import { startService } from "../../kit/app/start-service.js";

/**
 * Starts and stops an empty service. Node compiles a function when it is first called, and Fastify
 * loads some of its modules on first use, so this halves the time that the real start takes.
 */
export async function warmUp(): Promise<void> {
  const methods = service.methods.map(({ localName }) => [localName, () => ({})]);
  const running = await startService(
    { name: "warm-up", service, create: () => Object.fromEntries(methods) },
    { env: { HOST: "127.0.0.1", PORT: "0" }, logger: pino({ level: "silent" }) },
  );
  await running.stop();
}
