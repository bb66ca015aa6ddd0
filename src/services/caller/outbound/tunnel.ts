import type { Socket } from "node:net";
import { causeOf } from "../../../kit/index.js";
import { targetUnreachable } from "../domain/errors.js";
import type { Step } from "./call-deadline.js";
import { USER_AGENT } from "./connection.js";
import { HeadParser } from "./http1/head-parser.js";
import { basicAuthOf, portOf } from "./url-parts.js";

/** Asks a proxy for a tunnel to the host and port of `url`. */
export function openTunnel(socket: Socket, proxy: URL, url: URL): Step<void> {
  return (resolve, reject) => {
    const authority = `${url.hostname}:${portOf(url)}`;
    const head = new HeadParser();

    function fail(cause: string): void {
      socket.destroy();
      reject(targetUnreachable(`the proxy opened no tunnel to ${authority}: ${cause}`));
    }
    const onClose = (): void => fail("it closed the connection");
    function onData(bytes: Buffer): void {
      try {
        if (!head.read({ bytes, at: 0 })) return;
        socket.off("data", onData).off("close", onClose);
        if (head.statusCode === 200) resolve();
        else fail(`status ${head.statusCode}`);
      } catch (error) {
        fail(causeOf(error));
      }
    }

    const authorization = basicAuthOf(proxy);
    const lines = [
      `CONNECT ${authority} HTTP/1.1`,
      `Host: ${authority}`,
      `User-Agent: ${USER_AGENT}`,
    ];
    if (authorization !== undefined) lines.push(`Proxy-Authorization: ${authorization}`);
    socket.on("data", onData).on("close", onClose);
    socket.write(`${lines.join("\r\n")}\r\n\r\n`);
    return () => socket.destroy();
  };
}
