import { randomBytes } from "node:crypto";
import { writeFileSync } from "node:fs";
import http2 from "node:http2";
import { join } from "node:path";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { RequestContext } from "../../../../src/kit/core/context.js";
import { canceled } from "../../../../src/kit/core/errors.js";
import { memoryGrowthDuring } from "../../../support/memory.js";
import { callerProcess } from "../caller-process.js";
import { temporaryFolder } from "../harness.js";
import { utf8 } from "./odd-urls.js";
import {
  data,
  goaway,
  headers,
  http2RepliesThatNeedHttp1,
  oddHttp2Replies,
  rawHttp2Target,
  reset,
  sequence,
} from "./raw-http2.js";
import { asClient } from "./scripted-target.js";
import {
  failureOf,
  flood,
  httpTarget,
  listen,
  makeCertificate,
  OK,
  testFetcher,
} from "./targets.js";

const MIB = 1024 * 1024;
const certificate = await makeCertificate(["a.test", "b.test", "127.0.0.1"]);
const fetcher = (options = {}) => testFetcher({ ca: certificate.cert, ...options });
const http2Target = (handler) =>
  listen(http2.createSecureServer(certificate, handler), { scheme: "https" });
const sayOk = sequence(headers([":status=200"]), data("ok"));

describe("a target that speaks only HTTP/2", () => {
  test("is called, redirects included, on one connection", async () => {
    const seen = [];
    const target = await http2Target(({ url, headers }, reply) => {
      seen.push([url, headers[":authority"], headers.authorization, headers.referer]);
      if (url === "/") reply.writeHead(302, { location: "/a|b", "content-length": 5 }).end("moved");
      else reply.writeHead(418, { "content-type": "text/tea" }).end("héllo");
    });
    const host = `a.test:${target.port}`;
    const call = fetcher();
    expect(await call(`https://u:p@${host}/`)).toMatchObject({
      statusCode: 418,
      bodyLength: 6,
      contentType: "text/tea",
      redirectCount: 1,
      tlsExpiresAt: certificate.expiresAt,
    });
    await call(`https://${host}/../?'ü'`);
    expect(seen).toEqual([
      ["/", host, "Basic dTpw", undefined],
      ["/a%7Cb", host, "Basic dTpw", `https://${host}/`],
      [utf8("/../?'ü'"), host, undefined, undefined],
    ]);
    expect(target.connections).toBe(1);
  });

  test.each(oddHttp2Replies)("and replies with %s", async (_, frames, result) => {
    const target = await rawHttp2Target(certificate, (socket, stream) =>
      socket.end(frames(stream)),
    );
    expect(await asClient(fetcher())(target.url)).toBe(result);
  });

  test("gets a connection for each origin, though one certificate covers them", async () => {
    const target = await http2Target((request, reply) =>
      reply.writeHead(request.authority.startsWith(request.socket.servername) ? 200 : 421).end(),
    );
    const call = fetcher();
    for (const host of ["a.test", "b.test", "a.test", "b.test"]) {
      expect((await call(`https://${host}:${target.port}`)).statusCode).toBe(200);
    }
    expect(target.connections).toBe(2);
  });

  test("is behind the guard, and so are its redirects", async () => {
    const inner = await httpTarget((_, reply) => reply.end());
    const target = await http2Target((_, reply) =>
      reply.writeHead(302, { location: `http://b.test:${inner.port}` }).end(),
    );
    expect((await failureOf(fetcher({ allow: [] })(target.url))).reason).toBe(
      "ADDRESS_NOT_ALLOWED",
    );
    const call = fetcher({ resolver: async () => ["127.0.0.2"] });
    expect((await failureOf(call(target.url))).reason).toBe("ADDRESS_NOT_ALLOWED");
    expect([target.connections, inner.connections]).toEqual([1, 0]);
  });

  test("meets the deadline and cancellation, which close the socket", async () => {
    const context = new RequestContext("test");
    const target = await http2Target((request, reply) =>
      request.url === "/cancel" ? context.cancel(canceled()) : reply.write("a"),
    );
    expect((await failureOf(fetcher({ timeoutMs: 500 })(target.url))).reason).toBe(
      "TARGET_TIMEOUT",
    );
    expect((await failureOf(fetcher()(`${target.url}/cancel`, context))).code).toBe("canceled");
    await expect.poll(() => target.open.size).toBe(0);
  });

  test("may send many windows of gzip, again and again on one connection", async () => {
    const body = gzipSync(randomBytes(3 * MIB));
    const target = await http2Target((_, reply) =>
      reply.writeHead(200, { "content-encoding": "gzip" }).end(body),
    );
    const call = fetcher();
    for (let round = 0; round < 3; round++)
      expect((await call(target.url)).bodyLength).toBe(3 * MIB);
    expect(target.connections).toBe(1);
  });

  test("may close as soon as it has sent its gzip", async () => {
    const body = gzipSync(randomBytes(60_000)).toString("latin1");
    const pieces = body.match(/.{1,16000}/gs).map((piece) => data(piece, false));
    const head = headers([":status=200", "content-encoding=gzip"]);
    const frames = sequence(head, ...pieces, data(""), goaway(0, true));
    const target = await rawHttp2Target(certificate, (socket, stream) =>
      socket.end(frames(stream)),
    );
    expect(await asClient(fetcher())(target.url)).toBe("200 60000");
  });

  test.each([
    ["identity", Buffer.alloc(16_384)],
    ["gzip", gzipSync(Buffer.alloc(8 * MIB))],
  ])("is stopped at the body limit (%s), with memory flat", async (encoding, piece) => {
    const target = await http2Target(({ stream }) => {
      stream.respond({ "content-encoding": encoding });
      flood(stream, piece);
    });
    const grownMib = await memoryGrowthDuring(async () => {
      const error = await failureOf(fetcher()(target.url));
      expect(error.reason).toBe("TARGET_BODY_TOO_LARGE");
    });
    expect(grownMib).toBeLessThan(100);
    await expect.poll(() => target.open.size).toBe(0);
  });
});

describe("an HTTP/2 request is sent again", () => {
  test.each([
    ["closes", (socket) => socket.end()],
    ["goes away", (socket, stream) => socket.write(goaway(0, false)(stream))],
    ["refuses the stream", (socket, stream) => socket.write(reset(7)(stream))],
  ])("when a reused connection %s", async (_, turnAway) => {
    const target = await rawHttp2Target(certificate, (socket, stream) =>
      stream === 1 ? socket.write(sayOk(stream)) : turnAway(socket, stream),
    );
    const client = asClient(fetcher());
    for (let round = 0; round < 3; round++) expect(await client(target.url)).toBe("200 2");
    expect(target.connections).toBe(3);
  });

  test("only once when every stream is refused", async () => {
    const target = await rawHttp2Target(certificate, (socket, stream) =>
      socket.write(reset(7)(stream)),
    );
    expect((await failureOf(fetcher()(target.url))).message).toMatch(
      /^call failed: .*REFUSED_STREAM/,
    );
    expect(target.connections).toBe(2);
  });

  test.each([...http2RepliesThatNeedHttp1, ["HTTP_1_1_REQUIRED", reset(13)]])(
    "over HTTP/1.1 after %s",
    async (name, frames) => {
      const target = await rawHttp2Target(
        certificate,
        (socket, stream) => socket.write(frames(stream)),
        OK,
      );
      const call = fetcher();
      expect(await asClient(call)(target.url)).toBe("200 2");
      expect([target.connections, call.doubtfulReplies()]).toEqual([
        2,
        name === "HTTP_1_1_REQUIRED" ? 0 : 1,
      ]);
    },
  );
});

test("a real caller trusts SSL_CERT_FILE, and counts a doubtful reply in its metrics", async () => {
  const SSL_CERT_FILE = join(temporaryFolder(), "ca.pem");
  writeFileSync(SSL_CERT_FILE, certificate.cert);
  const [[, frames]] = http2RepliesThatNeedHttp1;
  const target = await rawHttp2Target(certificate, (socket, id) => socket.write(frames(id)), OK);
  const caller = await callerProcess({ SSL_CERT_FILE, CALLER_TIMEOUT_MS: "20000" });
  expect(await caller.call(target.url)).toMatchObject({ status: 200, body: { body_length: 2 } });
  expect(await caller.metric("call_doubtful_replies_total")).toBe(1);
});
