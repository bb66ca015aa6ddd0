import { once } from "node:events";
import http2 from "node:http2";
import { expect, test } from "vitest";
import { rawSocket } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { eventually } from "../../support/wait.js";
import { runLab } from "../rest/lab.js";

const service = compileProto(`
  message Asked { string id = 1; string etag = 2; }
  service LabService {
    rpc Delete(Asked) returns (Asked) { option (google.api.http) = { post: "/delete" body: "*" }; }
  }`).getService("lab.v1.LabService");
const DELETE = "/lab.v1.LabService/Delete";

const ran: string[] = [];
const lab = runLab(service, () => ({ delete: async ({ id }) => ({ id: `${ran.push(id)}` }) }));

/** The start of a message: valid by itself, but without its etag. */
const startOf = (id: string) => `\n${String.fromCharCode(id.length)}${id}`;
const untilFinished = (id: string) =>
  eventually(() => [...lab.logs, ...lab.gatewayLogs].some((line) => line.request_id === id));
/** Frames are handled in order, so the answer to a ping shows that the server has the earlier ones. */
const untilReceived = (session) => new Promise((resolve) => session.ping(resolve));

async function sendOverHttp2(port: string, type: string, ending: string) {
  const id = `${port}:${type}:${ending}`;
  const session = http2.connect(lab.urls[port]);
  const reset = new AbortController();
  const headers = {
    ":method": "POST",
    ":path": DELETE,
    "content-type": type,
    "x-request-id": id,
    ...(ending === "deadline" && { "connect-timeout-ms": "200" }),
  };
  const stream = session.request(headers, { signal: reset.signal }).on("error", () => {});
  await new Promise((written) => stream.resume().write(startOf(id), written));
  await untilReceived(session);
  if (ending === "whole") stream.end();
  if (ending === "reset") reset.abort();
  if (ending === "disconnect") session.destroy();
  await untilFinished(id);
  session.destroy();
}

async function breakOffChunkedBody(port: string) {
  const id = `${port}:chunked`;
  const { socket, text } = await rawSocket(lab.urls[port]);
  socket.write(
    `POST ${DELETE} HTTP/1.1\r\nHost: x\r\nContent-Type: application/proto\r\nX-Request-Id: ${id}\r\n` +
      "Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n",
  );
  await eventually(() => text().includes("100 Continue"));
  socket.end(`${startOf(id).length.toString(16)}\r\n${startOf(id)}\r\n`);
  await untilFinished(id);
  socket.destroy();
}

async function sendRestBodyAfter408(port: string) {
  const id = `${port}:late`;
  const session = http2.connect(lab.urls[port]);
  const stream = session.request({
    ":method": "POST",
    ":path": "/delete",
    "x-request-id": id,
    ...lab.auth,
  });
  const [headers] = await once(stream.resume(), "response");
  expect(headers[":status"]).toBe(408);
  stream.end(JSON.stringify({ id }));
  await untilFinished(id);
  session.destroy();
}

test("only a request that arrived whole is run", async () => {
  const ports = ["service", "gateway"];
  // The second content type goes through Connect's own handler.
  const types = ["application/proto", "Application/Proto"];
  const endings = ["whole", "deadline", "stall", "reset", "disconnect"];
  await Promise.all(
    ports.flatMap((port) => [
      ...types.flatMap((type) => endings.map((ending) => sendOverHttp2(port, type, ending))),
      breakOffChunkedBody(port),
      sendRestBodyAfter408(port),
    ]),
  );
  // Once both have stopped, no call can still be on its way to the handler.
  await lab.stop();
  const whole = ports.flatMap((port) => types.map((type) => `${port}:${type}:whole`));
  expect(ran.toSorted()).toEqual(whole.toSorted());
});
