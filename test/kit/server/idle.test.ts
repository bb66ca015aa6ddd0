import { once } from "node:events";
import http2 from "node:http2";
import { expect, onTestFinished, test } from "vitest";
import { listen } from "../../../src/kit/server/listener.js";
import { rawSocket } from "../../support/http.js";
import { startTcpProxy } from "../../support/tcp-proxy.js";
import { eventually } from "../../support/wait.js";

/** A port with a short idle limit, and a client with one quiet stream on it. */
async function openQuietStream(pingMs: number) {
  const served = [];
  const options = { host: "127.0.0.1", port: 0, idleLimits: { idleMs: 500, pingMs } };
  const listener = await listen(options, ({ response }) => {
    served.push(response.writeHead(200));
  });
  const proxy = await startTcpProxy(`http://127.0.0.1:${listener.port}`);
  const session = http2.connect(proxy.url).on("error", () => {});
  onTestFinished(async () => {
    session.destroy();
    await proxy.close();
    listener.stopAccepting();
    await listener.close();
  });
  const stream = session.request({ ":path": "/" }).on("error", () => {});
  await Promise.race([once(stream, "response"), once(session, "close")]);
  // On a busy machine the limit can pass before the request arrives; the tests then try again.
  expect(session.destroyed).toBe(false);
  return { proxy, session, stream, response: served[0] };
}

test("a quiet stream outlasts the idle limit, and its connection ends once it is over", async () => {
  const { session, stream, response } = await eventually(() => openQuietStream(60_000));
  const closed = once(session, "close");
  for (let limits = 0; limits < 3; limits++) await Promise.race([once(session, "ping"), closed]);
  response.end("still here");
  expect((await stream.toArray()).join("")).toBe("still here");
  await closed;
});

test("a quiet stream ends when its client no longer answers", async () => {
  const { proxy, response } = await eventually(() => openQuietStream(100));
  proxy.hang();
  await expect.poll(() => response.stream.destroyed).toBe(true);
});

test("a port that stops accepting closes an idle session without being cut", async () => {
  const listener = await listen({ host: "127.0.0.1", port: 0 }, () => {});
  onTestFinished(listener.close);
  // Node's own client would hang up at the first GOAWAY, which others need not do.
  const { socket, text, closed } = await rawSocket(`http://127.0.0.1:${listener.port}`);
  const emptySettings = "\0\0\0\x04\0\0\0\0\0";
  socket.write(`PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n${emptySettings}`);
  await eventually(() => text() !== "");
  listener.stopAccepting();
  const lastGoaway = "\0\0\x08\x07".padEnd(17, "\0");
  expect(await closed).toContain(lastGoaway);
});
