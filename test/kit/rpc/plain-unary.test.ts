import { once } from "node:events";
import http2 from "node:http2";
import { gzipSync } from "node:zlib";
import { create, toBinary } from "@bufbuild/protobuf";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import fc from "fast-check";
import { afterAll, beforeAll, expect, test } from "vitest";
import { CallExternalRequestSchema, CallerService } from "../../../src/gen/caller/v1/caller_pb.js";
import { DomainError, errorCodes } from "../../../src/kit/core/errors.js";
import { createRpcTier } from "../../../src/kit/rpc/tier.js";
import { type Server, startServer } from "../../../src/kit/server/server.js";
import { type Ask, ask, ask2 } from "../../support/http.js";

const PATH = "/caller.v1.CallerService/CallExternal";
const LIMIT = 2 ** 20;

// The request picks the outcome, so that both paths can be driven to each of them.
const api = {
  ...Object.fromEntries(CallerService.methods.map(({ localName }) => [localName, () => {}])),
  async callExternal({ url }, context) {
    const code = errorCodes.find((known) => known === url);
    if (code)
      throw new DomainError(code, "REASON", "naïve 100%", {
        details: [{ field: "url", message: "is odd" }],
        retryAfterSeconds: 3,
      });
    if (url === "bug") throw new Error("secret");
    if (url === "hang") await once(context.signal, "abort");
    return {
      finalUrl: url.slice(0, 5000),
      bodyLength: url.length,
      redirectCount: Number(context.deadline !== undefined),
    };
  },
};

let servers: Server[];
let sessions: http2.ClientHttp2Session[];
beforeAll(async () => {
  servers = await Promise.all(
    [false, true].map((adapterOnly) => {
      const tier = createRpcTier({ bindings: [{ service: CallerService, api }], adapterOnly });
      const observer = { begin: (exchange, handle) => handle(exchange), finish() {} };
      return startServer({
        host: "127.0.0.1",
        port: 0,
        chooseTier: () => tier,
        cors: { origins: [], refuseOthers: true },
        maxInFlight: 1000,
        observer,
      });
    }),
  );
  sessions = servers.map(({ url }) => http2.connect(url));
});
afterAll(async () => {
  for (const session of sessions) session.destroy();
  await Promise.all(servers.map((server) => server.stop(0)));
});

/** What a client can tell from each path. gRPC's status may stand in the headers or the trailers. */
function outcomes(request: Ask, overHttp2: boolean) {
  return Promise.all(
    servers.map(async ({ url }, index) => {
      const reply = await (overHttp2
        ? ask2(sessions[index], PATH, request)
        : ask(url, PATH, request));
      const all = { ...reply.headers, ...reply.trailers };
      return {
        status: reply.status,
        type: all["content-type"]?.replace("+proto", ""),
        body: reply.json ?? reply.bytes.toString("hex"),
        grpc: [all["grpc-status"], all["grpc-message"], all["grpc-status-details-bin"]],
        hasRequestId: "x-request-id" in all,
      };
    }),
  );
}

function encode(type: string, url: string) {
  if (type === "application/json") return Buffer.from(JSON.stringify({ url }));
  const message = toBinary(CallExternalRequestSchema, create(CallExternalRequestSchema, { url }));
  return Buffer.from(type === "application/proto" ? message : encodeEnvelope(0, message));
}

const TYPES = [
  "application/json",
  "application/proto",
  "application/grpc",
  "application/grpc+proto",
];
const timeoutHeader = (type: string, ms: string) =>
  type.includes("grpc") ? { "grpc-timeout": `${ms}m` } : { "connect-timeout-ms": ms };

test("the direct path and Connect's handler agree on valid, failing and malformed calls", async () => {
  const damage = fc.oneof(
    { weight: 4, arbitrary: fc.constant((body: Buffer) => body) },
    fc.nat().map((at) => (body: Buffer) => body.subarray(0, at % (body.length + 1))),
    fc.tuple(fc.nat(), fc.nat(255)).map(
      ([at, byte]) =>
        (body: Buffer) =>
          Buffer.from(body.map((old, index) => (index === at % body.length ? byte : old))),
    ),
    fc.uint8Array().map((tail) => (body: Buffer) => Buffer.concat([body, tail])),
    fc.constant((body: Buffer) => Buffer.concat([body, body])),
  );
  await fc.assert(
    fc.asyncProperty(
      fc.constantFrom(...TYPES),
      fc.oneof(
        fc.string({ unit: "binary" }),
        fc.constantFrom(...errorCodes, "bug", "x".repeat(3000)),
      ),
      damage,
      fc.constantFrom(undefined, "60000", "9999999999", "soon"),
      fc.constantFrom(
        {},
        { "connect-protocol-version": "1" },
        { "grpc-encoding": "identity" },
        { "content-encoding": "zip" },
        { "accept-encoding": "gzip" },
      ),
      fc.boolean(),
      async (type, url, spoil, timeout, extra, overHttp2) => {
        const headers = {
          "content-type": type,
          ...extra,
          ...(timeout && timeoutHeader(type, timeout)),
        };
        const [direct, stock] = await outcomes(
          { body: spoil(encode(type, url)), headers },
          overHttp2 || type.includes("grpc"),
        );
        expect(direct).toEqual(stock);
      },
    ),
    { seed: 4242, numRuns: 800 },
  );
});

test.each(TYPES)("they agree on a deadline and at the size limit, in %s", async (type) => {
  const codeOf = ({ body, grpc }) => grpc[0] ?? body.code ?? "0";
  const send = (url: string, headers = {}) =>
    outcomes({ body: encode(type, url), headers: { "content-type": type, ...headers } }, true);
  const isGrpc = type.includes("grpc");

  const [direct, stock] = await send("hang", timeoutHeader(type, "30"));
  expect(direct).toEqual(stock);
  expect(codeOf(direct)).toBe(isGrpc ? "4" : "deadline_exceeded");

  const longest = "x".repeat(LIMIT - (type === "application/json" ? 10 : 4));
  expect((await send(longest)).map(codeOf)).toEqual(["0", "0"]);
  expect((await send(`${longest}x`)).map(codeOf)).toEqual(
    Array(2).fill(isGrpc ? "8" : "resource_exhausted"),
  );
});

test("a small gzip message that inflates past the limit is refused", async () => {
  const body = gzipSync(encode("application/proto", "x".repeat(50 * LIMIT)));
  const [reply] = await outcomes(
    { body, headers: { "content-type": "application/proto", "content-encoding": "gzip" } },
    false,
  );
  expect(reply.body.code).toBe("resource_exhausted");
});

test("JSON that is not UTF-8 is refused, and an unknown method is unimplemented", async () => {
  const headers = { "content-type": "application/json", "connect-protocol-version": "1" };
  const [reply] = await outcomes({ body: Buffer.from('{"url":"é"}', "latin1"), headers }, false);
  expect(reply.body).toMatchObject({
    code: "invalid_argument",
    message: expect.stringMatching(/utf-8/i),
  });
  expect((await ask(servers[0].url, `${PATH}X`, { body: {}, headers })).json.code).toBe(
    "unimplemented",
  );
});
