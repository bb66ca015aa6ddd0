import net from "node:net";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { describe, expect, test } from "vitest";
import { RequestContext } from "../../../../src/kit/core/context.js";
import { canceled } from "../../../../src/kit/core/errors.js";
import { MAX_IDLE_CONNECTIONS } from "../../../../src/services/caller/outbound/pool.js";
import {
  failureOf,
  httpsTarget,
  httpTarget,
  listen,
  makeCertificate,
  OK,
  rawTarget,
  testFetcher,
} from "./targets.js";

const timedOut = { code: "deadline_exceeded", reason: "TARGET_TIMEOUT" };
const unreachable = { code: "unavailable", httpStatus: 502, reason: "TARGET_UNREACHABLE" };
const sayOk = (_, reply) => reply.end("ok");

describe("one deadline covers", () => {
  test("a body that drips, and closes the socket", async () => {
    const target = await rawTarget((socket) => {
      socket.write("HTTP/1.1 200 OK\r\nContent-Length: 1000\r\n\r\n");
      const drip = setInterval(() => socket.write("a"), 100);
      socket.on("close", () => clearInterval(drip));
    });
    const error = await failureOf(testFetcher({ timeoutMs: 500 })(target.url));
    expect(error).toMatchObject(timedOut);
    expect(error.message).toMatch(/500 ms.*CALLER_TIMEOUT_MS/);
    await expect.poll(() => [target.connections, target.open.size]).toEqual([1, 0]);
  });

  test("a TLS handshake that never ends, and closes the socket", async () => {
    const target = await rawTarget(() => {});
    const call = testFetcher({ timeoutMs: 500 })(`https://127.0.0.1:${target.port}`);
    expect(await failureOf(call)).toMatchObject(timedOut);
    await expect.poll(() => [target.connections, target.open.size]).toEqual([1, 0]);
  });

  test("a look-up, whose late answer is not dialled", async () => {
    const target = await httpTarget(sayOk);
    let answer: (addresses: string[]) => void;
    const resolver = () => new Promise((resolve) => (answer = resolve));
    const call = testFetcher({ timeoutMs: 100, resolver })(`http://slow.test:${target.port}`);
    expect(await failureOf(call)).toMatchObject(timedOut);
    answer(["127.0.0.1"]);
    await testFetcher()(target.url);
    expect(target.connections).toBe(1);
  });

  test("redirects that are each quick enough", async () => {
    const target = await httpTarget((_, reply) => {
      setTimeout(() => reply.writeHead(302, { location: "/" }).end(), 200);
    });
    expect(await failureOf(testFetcher({ timeoutMs: 500 })(target.url))).toMatchObject(timedOut);
  });
});

describe("a client's cancellation", () => {
  test("ends the call and closes the socket", async () => {
    const context = new RequestContext("test");
    const target = await httpTarget(() => context.cancel(canceled()));
    expect((await failureOf(testFetcher()(target.url, context))).code).toBe("canceled");
    await expect.poll(() => target.open.size).toBe(0);
  });

  test("before the call sends nothing, and after it spares the connection", async () => {
    const target = await httpTarget(sayOk);
    const call = testFetcher();
    const [early, late] = [new RequestContext("early"), new RequestContext("late")];
    early.cancel(canceled());
    expect((await failureOf(call(target.url, early))).code).toBe("canceled");
    await call(target.url, late);
    late.cancel(canceled());
    await call(target.url);
    expect(target.connections).toBe(1);
  });
});

describe("connections", () => {
  test("are reused, and then cost no look-up or connect time", async () => {
    const target = await httpTarget(sayOk);
    const call = testFetcher();
    const first = (await call(`http://a.test:${target.port}`)).timings;
    const second = (await call(`http://a.test:${target.port}`)).timings;
    expect(Math.min(first.dnsMs, first.connectMs, first.firstByteMs)).toBeGreaterThan(0);
    expect(second).toMatchObject({ dnsMs: 0, connectMs: 0, tlsMs: 0 });
    expect(target.connections).toBe(1);
  });

  test.each(["end", "resetAndDestroy"])("closed on reuse (%s): sent again", async (close) => {
    const target = await rawTarget((socket, nth) =>
      nth === 1 ? socket.write(OK) : socket[close](),
    );
    const call = testFetcher();
    for (let round = 0; round < 5; round++) expect((await call(target.url)).statusCode).toBe(200);
    expect(target.connections).toBe(5);
  });

  test("closed on reuse, and again when fresh: two attempts only", async () => {
    let requests = 0;
    const target = await rawTarget((socket) =>
      ++requests === 1 ? socket.write(OK) : socket.end(),
    );
    const call = testFetcher();
    await call(target.url);
    expect(await failureOf(call(target.url))).toMatchObject(unreachable);
    expect(requests).toBe(3);
  });

  test("closed on reuse after part of an answer: not sent again", async () => {
    const target = await rawTarget((socket, nth) =>
      nth === 1 ? socket.write(OK) : socket.end("HTTP/1.1 2"),
    );
    const call = testFetcher();
    await call(target.url);
    expect(await failureOf(call(target.url))).toMatchObject(unreachable);
    expect(target.connections).toBe(1);
  });

  test("closed when fresh, without an answer: one attempt only", async () => {
    const target = await rawTarget((socket) => socket.end());
    expect(await failureOf(testFetcher()(target.url))).toMatchObject(unreachable);
    expect(target.connections).toBe(1);
  });

  test("that every answer closes never fail a call", async () => {
    const target = await httpTarget((_, reply) => reply.setHeader("connection", "close").end("ok"));
    const call = testFetcher();
    await Promise.all(
      Array.from({ length: 8 }, async () => {
        for (let round = 0; round < 20; round++)
          expect((await call(target.url)).bodyLength).toBe(2);
      }),
    );
  });

  test("that cannot be made name the cause", async () => {
    const server = net.createServer();
    const target = await listen(server);
    server.close();
    const call = testFetcher();
    expect((await failureOf(call(target.url))).message).toMatch(/^call failed: .*refused/);
    expect((await failureOf(call("http://nowhere.invalid"))).message).toMatch(/no such host/);
  });

  test("go on to a name's next address", async () => {
    const target = await httpTarget(sayOk);
    const call = testFetcher({
      allow: ["127.0.0.0/8", "::1"],
      resolver: async () => ["::1", "127.0.0.2", "127.0.0.1"],
    });
    expect((await call(`http://a.test:${target.port}`)).statusCode).toBe(200);
  });

  test("to 5,000 origins level off, and so does memory", { timeout: 120_000 }, async () => {
    setFlagsFromString("--expose-gc");
    const collectGarbage = runInNewContext("gc");
    const target = await rawTarget((socket) => socket.write(OK));
    const call = testFetcher();
    let origins = 0;
    async function heapAfter(total: number) {
      await Promise.all(
        Array.from({ length: 16 }, async () => {
          while (origins < total) await call(`http://host-${origins++}.test:${target.port}`);
        }),
      );
      await expect.poll(() => target.open.size).toBeLessThanOrEqual(MAX_IDLE_CONNECTIONS);
      collectGarbage();
      return process.memoryUsage().heapUsed;
    }
    const early = await heapAfter(1000);
    const late = await heapAfter(5000);
    expect(target.connections).toBe(5000);
    expect(late - early).toBeLessThan(3_000_000);
  });
});

describe("TLS", () => {
  test.each(["a.test", "a.test.", "127.0.0.1"])(
    "to %s reports the expiry, also on reuse",
    async (host) => {
      const certificate = await makeCertificate(["a.test", "127.0.0.1"]);
      const target = await httpsTarget(certificate, sayOk);
      const call = testFetcher({ ca: certificate.cert });
      const first = await call(`https://${host}:${target.port}`);
      const second = await call(`https://${host}:${target.port}`);
      expect([first.tlsExpiresAt, second.tlsExpiresAt]).toEqual([
        certificate.expiresAt,
        certificate.expiresAt,
      ]);
      expect(first.timings.tlsMs).toBeGreaterThan(0);
      expect(second.timings.tlsMs).toBe(0);
    },
  );

  test.each([
    ["self-signed", "a.test", 30, false, /self.signed/],
    ["expired", "a.test", -1, true, /expired/],
    ["for another name", "b.test", 30, true, /does not match|not in the cert/],
  ])("with a certificate that is %s names the cause", async (_, name, days, trusted, cause) => {
    const certificate = await makeCertificate([name], days);
    const target = await httpsTarget(certificate, sayOk);
    const call = testFetcher({ ca: trusted ? certificate.cert : undefined });
    const error = await failureOf(call(`https://a.test:${target.port}`));
    expect(error).toMatchObject(unreachable);
    expect(error.message).toMatch(cause);
    await expect.poll(() => target.open.size).toBe(0);
  });

  test("to a cleartext port fails without OpenSSL's internals", async () => {
    const target = await httpTarget(sayOk);
    const error = await failureOf(testFetcher()(`https://127.0.0.1:${target.port}`));
    expect(error.message).toMatch(/^call failed: TLS with 127\.0\.0\.1: [a-z ]+$/);
  });
});
