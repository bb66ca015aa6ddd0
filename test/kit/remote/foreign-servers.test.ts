import { once } from "node:events";
import http from "node:http";
import http2, { constants, type ServerHttp2Stream } from "node:http2";
import type { AddressInfo } from "node:net";
import { deflateSync, gzipSync } from "node:zlib";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { expect, onTestFinished, test } from "vitest";
import { causeOf } from "../../../src/kit/core/errors.js";
import { textsOf } from "../../gateway/backends/lab.js";
import { clientOf, context } from "./client-of.js";

/** The Word "a". */
const WORD = Buffer.of(10, 1, 97);

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return `127.0.0.1:${(server.address() as AddressInfo).port}`;
}

/** A client of a server that writes its own replies. `answer` gets the method's name. */
async function clientOfRaw(answer: (stream: ServerHttp2Stream, name: string) => void, settings?) {
  const server = http2.createServer({ settings });
  const sessions = new Set<http2.Http2Session>();
  server.on("session", (one) => sessions.add(one.on("close", () => sessions.delete(one))));
  server.on("stream", (stream, headers) =>
    answer(stream.on("error", () => {}).resume(), headers[":path"].split("/").at(-1)),
  );
  return { ...(await clientOf(`http://${await listen(server)}`)), sessions };
}

function begin(stream: ServerHttp2Stream, frame = encodeEnvelope(0, WORD), trailers = {}) {
  stream.respond({ "content-type": "application/grpc" }, { waitForTrailers: true });
  stream.on("wantTrailers", () => stream.sendTrailers({ "grpc-status": "0", ...trailers }));
  stream.write(frame);
  return stream;
}

test.for([1, 8])("streams starve no call of a server that takes %i at a time", async (limit) => {
  const open: ServerHttp2Stream[] = [];
  const { client, sessions, logs } = await clientOfRaw(
    (stream, name) => (name === "Spell" ? open.push(begin(stream)) : begin(stream).end()),
    { maxConcurrentStreams: limit },
  );
  const streams = Array.from({ length: 5 * limit }, () => client.spell({}, context()));
  for (const stream of streams) {
    await stream[Symbol.asyncIterator]().next();
    expect((await client.say({}, context())).text).toBe("a");
  }

  for (const stream of open) stream.end();
  await Promise.all(streams.map(textsOf));
  await expect.poll(() => sessions.size).toBeLessThanOrEqual(4);
  expect(logs).toEqual([]);
});

test("a burst of streams fits a server whose limit is not known yet", async () => {
  const { client } = await clientOfRaw((stream) => begin(stream), { maxConcurrentStreams: 100 });
  const first = () => client.spell({}, context())[Symbol.asyncIterator]().next();
  expect(await Promise.all(Array.from({ length: 450 }, first))).toHaveLength(450);
});

test("a call that is reset alone is repeated if it is safe, and opens no breaker", async () => {
  const names: string[] = [];
  const { client, logs } = await clientOfRaw((stream, name) => {
    names.push(name);
    stream.close(constants.NGHTTP2_INTERNAL_ERROR);
  });
  for (const call of [client.get, client.say, client.get, client.say])
    await expect(call({}, context())).rejects.toMatchObject({ reason: "BACKEND_UNAVAILABLE" });
  expect(names.join(" ")).toBe("Get Get Get Say Get Get Get Say");
  expect(logs).toEqual([]);
});

test("a reply may have many trailers", async () => {
  const trailers = Object.fromEntries(Array.from({ length: 500 }, (_, n) => [`x-${n}`, "1"]));
  const { client } = await clientOfRaw((stream) => begin(stream, undefined, trailers).end());
  expect((await client.say({}, context())).text).toBe("a");
});

test.for([gzipSync, deflateSync])("a reply may be compressed unasked: %#", async (compress) => {
  let message = WORD;
  const { client } = await clientOfRaw((stream) =>
    begin(stream, encodeEnvelope(1, compress(message))).end(),
  );
  expect((await client.get({}, context())).text).toBe("a");
  expect(await textsOf(client.spell({}, context()))).toEqual(["a"]);

  message = Buffer.alloc(33 * 1024 * 1024);
  await expect(client.get({}, context())).rejects.toMatchObject({ reason: "REPLY_TOO_LARGE" });
});

test.for([
  ["http", "it does not answer in HTTP/2, or not in cleartext"],
  ["https", "TLS: wrong version number"],
])("the cause is plain if %s:// leads to an HTTP/1.1 server", async ([scheme, cause]) => {
  const { client } = await clientOf(`${scheme}://${await listen(http.createServer())}`);
  expect(await client.say({}, context()).catch(causeOf)).toBe(cause);
});
