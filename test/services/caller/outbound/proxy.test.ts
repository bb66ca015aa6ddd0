import http from "node:http";
import http2 from "node:http2";
import https from "node:https";
import net from "node:net";
import { describe, expect, test } from "vitest";
import { createProxyChooser } from "../../../../src/services/caller/outbound/proxy.js";
import {
  failureOf,
  httpsTarget,
  httpTarget,
  listen,
  makeCertificate,
  rawTarget,
  testFetcher,
} from "./targets.js";

const CREDENTIALS = `Basic ${btoa("ada:secret")}`;

/** Answers plain requests itself, and tunnels to the port asked for on 127.0.0.1. */
async function startProxy(certificate?) {
  const seen = [];
  const note = ({ method, url, headers }) =>
    seen.push([method, url, headers.host, headers["proxy-authorization"]]);
  const server = certificate ? https.createServer(certificate) : http.createServer();
  server.on("request", (request, reply) => {
    note(request);
    reply.end("from the proxy");
  });
  server.on("connect", (request, socket) => {
    note(request);
    const upstream = net.connect(Number(request.url.split(":")[1]), "127.0.0.1");
    socket.write("HTTP/1.1 200 OK\r\n\r\n");
    socket.on("error", () => {}).on("close", () => upstream.destroy());
    socket.pipe(upstream.on("error", () => {})).pipe(socket);
  });
  const { port } = await listen(server);
  return { seen, url: `${certificate ? "https" : "http"}://ada:secret@127.0.0.1:${port}` };
}

describe.each(["http", "https"])("an %s proxy", (scheme) => {
  async function setUp(options = {}) {
    const certificate = await makeCertificate(["a.test", "127.0.0.1"]);
    const proxy = await startProxy(scheme === "https" ? certificate : undefined);
    const env = { HTTP_PROXY: proxy.url, https_proxy: proxy.url };
    return { certificate, proxy, call: testFetcher({ env, ca: certificate.cert, ...options }) };
  }

  test("is sent the whole URL of an http target", async () => {
    const { proxy, call } = await setUp();
    expect(await call("http://u:p@a.test:81/x?y")).toMatchObject({
      bodyLength: 14,
      tlsExpiresAt: 0,
    });
    expect(proxy.seen).toEqual([["GET", "http://a.test:81/x?y", "a.test:81", CREDENTIALS]]);
  });

  test("tunnels to an https target, which never sees the proxy's password", async () => {
    const { certificate, proxy, call } = await setUp();
    const target = await httpsTarget(certificate, (request, reply) =>
      reply.end(request.headers["proxy-authorization"]),
    );
    const authority = `a.test:${target.port}`;
    for (let round = 0; round < 2; round++) {
      expect(await call(`https://${authority}`)).toMatchObject({
        bodyLength: 0,
        tlsExpiresAt: certificate.expiresAt,
      });
    }
    expect(proxy.seen).toEqual([["CONNECT", authority, authority, CREDENTIALS]]);
  });

  test("tunnels HTTP/2", async () => {
    const { certificate, proxy, call } = await setUp();
    const target = await listen(
      http2.createSecureServer(certificate, (request, reply) => reply.end(request.httpVersion)),
    );
    for (let round = 0; round < 2; round++) {
      expect((await call(`https://a.test:${target.port}`)).bodyLength).toBe("2.0".length);
    }
    expect(proxy.seen).toHaveLength(1);
  });

  test("is told the host that was checked, however the URL spells it", async () => {
    const { proxy, call } = await setUp();
    await call("http://%41.test:081/");
    expect(proxy.seen).toEqual([["GET", "http://a.test:81/", "a.test:81", CREDENTIALS]]);
  });

  test("is not asked for a name with a refused address, even on an open connection", async () => {
    const answers = [["127.0.0.2"], ["127.0.0.2", "127.0.0.3"], ["127.0.0.3"]];
    const { proxy, call } = await setUp({
      allow: ["127.0.0.2"],
      resolver: async () => answers.shift(),
    });
    await call("http://a.test");
    expect((await failureOf(call("http://a.test"))).reason).toBe("ADDRESS_NOT_ALLOWED");
    expect((await failureOf(call("https://a.test"))).reason).toBe("ADDRESS_NOT_ALLOWED");
    expect(proxy.seen).toHaveLength(1);
  });

  test("is not used for loopback targets", async () => {
    const { proxy, call } = await setUp();
    const target = await httpTarget((_, reply) => reply.end("ok"));
    expect((await call(target.url)).bodyLength).toBe(2);
    expect((await call(`http://localhost:${target.port}`)).bodyLength).toBe(2);
    expect(proxy.seen).toEqual([]);
  });
});

test("a refused tunnel fails the call, and a silent proxy meets the deadline", async () => {
  const refusing = await rawTarget((socket) => socket.write("HTTP/1.1 407 Who\r\n\r\n"));
  const refusal = await failureOf(
    testFetcher({ env: { HTTPS_PROXY: refusing.url } })("https://a.test"),
  );
  expect(refusal.message).toMatch(/^call failed: the proxy .* 407$/);

  const silent = await rawTarget(() => {});
  const call = testFetcher({ env: { HTTPS_PROXY: silent.url }, timeoutMs: 300 });
  expect((await failureOf(call("https://a.test"))).reason).toBe("TARGET_TIMEOUT");
  await expect.poll(() => refusing.open.size + silent.open.size).toBe(0);
});

test("a proxy of another kind fails the call and names its variable", async () => {
  const call = testFetcher({ env: { HTTP_PROXY: "socks5://ada:secret@127.0.0.1:1" } });
  expect((await failureOf(call("http://a.test"))).message).toBe(
    "call failed: HTTP_PROXY takes an http:// or https:// URL",
  );
});

test.each([
  ["", "http://a.test", false],
  ["*", "http://a.test", true],
  ["b.test, A.test", "http://a.test", true],
  ["a.test", "http://x.a.test", true],
  ["a.test", "http://xa.test", false],
  [".a.test", "http://a.test", false],
  [".a.test", "http://x.a.test", true],
  ["*.a.test", "http://x.a.test", true],
  ["a.test:80", "http://a.test", true],
  ["a.test:81", "http://a.test", false],
  ["10.0.0.0/8", "http://10.1.2.3", true],
  ["10.0.0.0/8", "http://a.test", false],
  ["10.0.0.0/99,/,:", "http://10.1.2.3", false],
  ["fd00::1", "http://[fd00::1]:81", true],
  ["[fd00::1]:81", "http://[fd00::1]:81", true],
  ["", "http://[::ffff:127.0.0.1]", true],
])("NO_PROXY=%s exempts %s: %s", (exemptions, url, exempt) => {
  const choose = createProxyChooser({ http_proxy: "proxy.test:3128", NO_PROXY: exemptions });
  expect(choose(new URL(url))?.href).toBe(exempt ? undefined : "http://proxy.test:3128/");
});
