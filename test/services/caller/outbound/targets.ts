import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import net from "node:net";
import { generate } from "selfsigned";
import { onTestFinished } from "vitest";
import { RequestContext } from "../../../../src/kit/core/context.js";
import { createHostAllowList } from "../../../../src/services/caller/domain/host-policy.js";
import { parseTarget } from "../../../../src/services/caller/domain/target.js";
import { createAddressGuard } from "../../../../src/services/caller/outbound/address-guard.js";
import { createFetcher } from "../../../../src/services/caller/outbound/fetcher.js";

export const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok";

/** Listens on loopback until the test ends, and keeps count of connections. */
export async function listen(server, { host = "127.0.0.1", port = 0, scheme = "http" } = {}) {
  const open = new Set<net.Socket>();
  const target = { url: "", port: 0, connections: 0, open };
  server.on("connection", (socket) => {
    target.connections += 1;
    open.add(socket);
    socket.on("error", () => {}).on("close", () => open.delete(socket));
  });
  await once(server.listen(port, host), "listening");
  onTestFinished(() => {
    server.close();
    for (const socket of open) socket.destroy();
  });
  target.port = server.address().port;
  target.url = `${scheme}://${host}:${target.port}`;
  return target;
}

export function httpTarget(handler: http.RequestListener, options?) {
  return listen(http.createServer(handler), options);
}

export function httpsTarget(certificate, handler: http.RequestListener) {
  return listen(https.createServer(certificate, handler), { scheme: "https" });
}

/** A target that writes its own bytes. `nth` counts the requests on one connection, from 1. */
export function rawTarget(respond: (socket: net.Socket, nth: number) => void) {
  return listen(
    net.createServer({ noDelay: true }, (socket) => {
      let nth = 0;
      socket.on("data", () => respond(socket, ++nth));
    }),
  );
}

/** Writes for as long as the other side reads. */
export function flood(stream, chunk = Buffer.alloc(16_384)) {
  const write = () => {
    while (!stream.destroyed && stream.write(chunk));
  };
  stream.on("drain", write);
  write();
}

/** Knows `localhost` and names under `.test`, all on loopback. It never asks DNS. */
export async function loopbackResolver(name: string) {
  return name === "localhost" || /\.test\.?$/.test(name) ? ["127.0.0.1"] : [];
}

/** The real outbound client, allowed to call 127.0.0.1 unless `allow` says otherwise. */
export function testFetcher({
  allow = ["127.0.0.1"],
  hosts = undefined,
  ca = undefined,
  ...options
} = {}) {
  const fetcher = createFetcher({
    timeoutMs: 15_000,
    maxBodyBytes: 10 * 1024 * 1024,
    allowsAddress: createAddressGuard(allow),
    allowsHost: createHostAllowList(hosts),
    resolver: loopbackResolver,
    trusted: () => (ca === undefined ? [] : [ca]),
    env: {},
    ...options,
  });
  onTestFinished(fetcher.close);
  const call = async (url: string, context = new RequestContext("test")) =>
    fetcher.fetch(parseTarget(url), context);
  return Object.assign(call, { doubtfulReplies: fetcher.doubtfulReplies });
}

/** The error of a call that must fail. */
export function failureOf(call: Promise<unknown>) {
  return call.then(
    (result) => Promise.reject(new Error(`expected a failure, got ${JSON.stringify(result)}`)),
    (error) => error,
  );
}

/** A self-signed certificate. A client trusts it if it is given as `ca`. */
export async function makeCertificate(names: string[], expiresInDays = 30) {
  const today = Math.floor(Date.now() / 1000);
  const expiresAt = today + expiresInDays * 86_400;
  const made = await generate([{ name: "commonName", value: names[0] }], {
    keyType: "ec",
    algorithm: "sha256",
    notBeforeDate: new Date((today - 100 * 86_400) * 1000),
    notAfterDate: new Date(expiresAt * 1000),
    extensions: [
      { name: "basicConstraints", cA: true },
      {
        name: "subjectAltName",
        altNames: names.map((name) =>
          net.isIP(name) ? { type: 7, ip: name } : { type: 2, value: name },
        ),
      },
    ],
  });
  return { key: made.private, cert: made.cert, expiresAt };
}
