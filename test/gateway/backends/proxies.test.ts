import { once } from "node:events";
import http2 from "node:http2";
import { Code, createClient } from "@connectrpc/connect";
import { expect, onTestFinished, test } from "vitest";
import { openEndpoint } from "../../../src/kit/remote/endpoint.js";
import { checkHealth } from "../../../src/kit/remote/health-check.js";
import { clientOf, context } from "../../kit/remote/client-of.js";
import { startGrpcServer } from "../../support/grpc-server.js";
import { ask } from "../../support/http.js";
import { captureLogs } from "../../support/services.js";
import { openGateways, transportsTo } from "./gateways.js";
import { lab, labApi, textsOf, wordsOf } from "./lab.js";
import { replyInGrpc, startRawServer } from "./raw-server.js";

const gateways = openGateways();
const JSON_RPC = { "content-type": "application/json" };
const PAGE = "<script>alert(1)</script>";

const page =
  (status: number, headers = {}, body = "") =>
  (stream) => {
    stream.respond({ ":status": status, ...headers });
    stream.end(body);
  };

const notAnswers = {
  "an empty 200": page(200),
  "a page": page(200, { "content-type": "text/html", "content-security-policy": "" }, PAGE),
  "a page that claims success": page(
    200,
    { "content-type": "text/html", "grpc-status": "0" },
    PAGE,
  ),
  "a message of another type": (stream) =>
    replyInGrpc(stream, new Uint8Array(), { "content-type": "text/plain" }),
  "a redirect": page(302, { location: "/login" }),
  "a 502 in JSON": page(502, JSON_RPC, '{"code":502}'),
};

/** One call of each kind, each with the way it ended. */
function outcomesOf(client, options) {
  const calls = [
    client.say({}, options()),
    textsOf(client.spell({}, options())),
    client.join(wordsOf("a"), options()),
    textsOf(client.echo(wordsOf("a"), options())),
  ];
  return Promise.all(
    calls.map((call) =>
      call.then(
        () => "success",
        ({ code }) => code,
      ),
    ),
  );
}

test.for(Object.keys(notAnswers))("%s is no reply to a client or a health check", async (name) => {
  const url = await startRawServer(notAnswers[name]);
  const { client } = await clientOf(url);
  expect(await outcomesOf(client, context)).toEqual(Array(4).fill("unavailable"));

  const onStop = (step) => onTestFinished(() => void step());
  const { replicas } = openEndpoint(url, "lab", { logger: captureLogs().logger, onStop });
  expect(await checkHealth(replicas[0])).toBe(false);
});

test.for(Object.keys(notAnswers))("%s never passes the gateway", async (name) => {
  const url = await startRawServer(notAnswers[name]);
  const gateway = await gateways.start({ LAB_SERVICE_URL: url }, [{ service: lab }]);
  // These come first, while the breaker is still closed.
  const [inBrowser, created] = await Promise.all([
    ask(gateway.url, "/rpc/lab.v1.LabService/Get?encoding=json&message={}"),
    gateway.send("/v1/words", {}),
  ]);
  expect([inBrowser.status, inBrowser.json.code]).toEqual([503, "unavailable"]);
  expect(inBrowser.headers["content-security-policy"]).toContain("default-src 'none'");
  expect([created.status, created.json.reason]).toEqual([503, "BACKEND_UNAVAILABLE"]);
  const all = Object.values(transportsTo(gateway.url)).map((transport) =>
    outcomesOf(createClient(lab, transport), () => ({})),
  );
  expect((await Promise.all(all)).flat()).toEqual(Array(12).fill(Code.Unavailable));
});

test("a proxy's 4xx is an answer with gRPC's code for it, and opens no breaker", async () => {
  let status = 0;
  let calls = 0;
  const url = await startRawServer((stream) => {
    calls += 1;
    page(status, { "content-type": "text/html" }, PAGE)(stream);
  });
  const gateway = await gateways.start({ LAB_SERVICE_URL: url }, [{ service: lab }]);
  const clients = Object.values(transportsTo(gateway.url)).map((one) => createClient(lab, one));
  for (const [sent, code, inRest] of [
    [400, Code.Internal, 500],
    [401, Code.Unauthenticated, 401],
    [403, Code.PermissionDenied, 403],
    [404, Code.Unimplemented, 501],
    [418, Code.Unknown, 500],
    [429, Code.Unavailable, 503],
  ]) {
    [status, calls] = [sent, 0];
    for (const path of ["/v1/words/a", "/v1/spell/a"])
      expect(await gateway.send(path)).toMatchObject({
        status: inRest,
        json: { reason: "BACKEND_REJECTED", message: expect.stringContaining(`HTTP ${sent}`) },
      });
    for (const client of clients)
      expect(await outcomesOf(client, () => ({}))).toEqual(Array(4).fill(code));
    expect(calls).toBe(14);
  }
  expect(gateway.linesOf("circuit breaker opened")).toEqual([]);
});

test("a server that answers reflection v1 with HTTP 404 is asked in v1alpha", async () => {
  const backend = await startGrpcServer(lab, labApi, { reflection: "v1alpha" });
  const session = http2.connect(backend.url).on("error", () => {});
  onTestFinished(() => session.destroy());
  const url = await startRawServer(async (stream, headers) => {
    if (headers[":path"].includes("reflection.v1.")) return page(404)(stream);
    const upstream = stream.pipe(session.request(headers).on("error", () => {}));
    const trailers = once(upstream, "trailers").catch(() => [{}]);
    upstream.on("response", (received) => {
      stream.respond(received, { waitForTrailers: true });
      upstream
        .pipe(stream)
        .on("wantTrailers", async () => stream.sendTrailers((await trailers)[0]));
    });
  });
  const gateway = await gateways.start({ BACKEND_URLS: url });
  await gateway.untilServed(lab.typeName);
  expect((await gateway.send("/v1/words/a")).json.text).toBe("a");
});
