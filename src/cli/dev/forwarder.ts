import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { pipeline } from "node:stream";
import { StartupError } from "../../kit/core/errors.js";

/** A service's fixed address. Each new connection is passed on to its current version. */
export interface Forwarder {
  readonly port: number;
  close(): void;
}

export async function startForwarder(
  port: number,
  currentPort: () => number | undefined,
): Promise<Forwarder> {
  // A connection ends as soon as either side ends it, which tells the gateway to reread the schema.
  const options = { host: "127.0.0.1", noDelay: true };
  const server = createServer(options, (client) => {
    const target = currentPort();
    if (target === undefined) client.destroy();
    else pipeline(client, connect({ ...options, port: target }), client, () => {});
  });
  await once(server.listen(port, options.host), "listening").catch((error) => {
    throw new StartupError(`--service-port ${port} cannot be used: ${error.message}`);
  });
  return { port: (server.address() as AddressInfo).port, close: () => void server.close() };
}
