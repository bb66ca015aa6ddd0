import { connect } from "node:net";
import type pg from "pg";

const CANCEL_REQUEST_CODE = 80877102;

/**
 * Asks the server to stop the statement that a client is running. Dropping the connection is not
 * enough: a statement that waits for a lock would keep its server slot, and run long after we
 * reported that it failed. pg's own `cancel` throws where nothing can catch it when the server is away.
 */
export function cancelStatement(client: pg.PoolClient): void {
  // pg sets these on connect and leaves them out of its types.
  const { host, port, processID, secretKey } = client as unknown as pg.Client & {
    processID: number;
    secretKey: number;
  };
  const request = Buffer.alloc(16);
  request.writeInt32BE(16, 0);
  request.writeInt32BE(CANCEL_REQUEST_CODE, 4);
  request.writeInt32BE(processID, 8);
  request.writeInt32BE(secretKey, 12);

  const socket = host.startsWith("/") ? connect(`${host}/.s.PGSQL.${port}`) : connect(port, host);
  socket.on("error", () => {});
  socket.setTimeout(2000, () => socket.destroy());
  socket.unref().resume().write(request);
}
