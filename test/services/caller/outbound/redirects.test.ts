import { inspect } from "node:util";
import { describe, expect, onTestFinished, test, vi } from "vitest";
import {
  failureOf,
  flood,
  httpsTarget,
  httpTarget,
  makeCertificate,
  rawTarget,
  testFetcher,
} from "./targets.js";

const basic = (text: string) => `Basic ${Buffer.from(text).toString("base64")}`;

/** Redirects `/` to what `location` gives, and answers any other path. */
async function redirecting(location: () => string, status = 302) {
  const seen = [];
  const target = await httpTarget((request, reply) => {
    seen.push({ path: request.url, auth: request.headers.authorization });
    if (request.url === "/") reply.writeHead(status, { location: location() }).end();
    else reply.end("arrived");
  });
  return Object.assign(target, { seen });
}

describe("a redirect", () => {
  test.each([301, 302, 303, 307, 308])(
    "with status %i and a relative Location is followed",
    async (status) => {
      const target = await redirecting(() => "a/../next?x=1", status);
      expect(await testFetcher()(target.url)).toMatchObject({
        statusCode: 200,
        bodyLength: 7,
        redirectCount: 1,
        finalUrl: `${target.url}/next?x=1`,
      });
    },
  );

  test("is followed nine times, on one connection, but not ten", async () => {
    const target = await httpTarget((request, reply) => {
      const left = Number(request.url.slice(1));
      if (left > 0) reply.writeHead(302, { location: `/${left - 1}`, "content-length": 5 });
      reply.end("moved");
    });
    const call = testFetcher();
    expect((await call(`${target.url}/9`)).redirectCount).toBe(9);
    expect((await failureOf(call(`${target.url}/10`))).message).toMatch(
      /^call failed: .*9 redirects/,
    );
    expect(target.connections).toBe(1);
  });

  test("with an endless body is followed, and its socket closed", async () => {
    const last = await redirecting(() => "");
    const target = await httpTarget((_, reply) =>
      flood(reply.writeHead(302, { location: `${last.url}/end` })),
    );
    expect((await testFetcher()(target.url)).bodyLength).toBe(7);
    await expect.poll(() => target.open.size).toBe(0);
  });

  test("with raw UTF-8 in its Location keeps the bytes", async () => {
    const last = await redirecting(() => "");
    const target = await rawTarget((socket) =>
      socket.end(`HTTP/1.1 302 Found\r\nLocation: ${last.url}/ü\r\n\r\n`),
    );
    await testFetcher()(target.url);
    expect(decodeURIComponent(last.seen[0].path)).toBe("/ü");
  });

  test("to another TLS name sends and checks that name", async () => {
    const [a, b] = await Promise.all([makeCertificate(["a.test"]), makeCertificate(["b.test"], 5)]);
    const second = await httpsTarget(b, (request, reply) =>
      reply.end(request.socket.servername + request.headers.host),
    );
    const first = await httpsTarget(a, (_, reply) =>
      reply.writeHead(302, { location: `https://b.test:${second.port}` }).end(),
    );
    expect(
      await testFetcher({ ca: `${a.cert}\n${b.cert}` })(`https://a.test:${first.port}`),
    ).toMatchObject({
      bodyLength: `b.testb.test:${second.port}`.length,
      tlsExpiresAt: b.expiresAt,
    });
  });

  test.each([
    "file:///etc/passwd",
    "ftp://u:secret@a.test/",
    "http://u:secret@[bad/",
    `/${"a".repeat(9000)}`,
  ])("to an unusable place (%#) fails without quoting it", async (location) => {
    const target = await redirecting(() => location);
    const error = await failureOf(testFetcher()(target.url));
    expect(error.message).toMatch(/^call failed: a redirect's Location (is|must|has)/);
    expect(inspect(error)).not.toContain("secret");
  });

  test("cannot grow a URL past its limit in steps", async () => {
    const target = await httpTarget((_, reply) =>
      reply.writeHead(302, { location: `${"a".repeat(5000)}/` }).end(),
    );
    expect((await failureOf(testFetcher()(target.url))).message).toMatch(/longer than 8192/);
  });

  test("with a huge host after a bare scheme is refused before it is parsed", async () => {
    // Sorting these accents takes the URL parser many seconds, in which nothing else runs.
    const host = `a${"\u0301".repeat(100_000)}${"\u0316".repeat(100_000)}`;
    const locations = ["http:/short", `https:${host}`];
    const target = await rawTarget((socket) =>
      socket.end(
        `HTTP/1.1 302 Found\r\nConnection: close\r\nLocation: ${locations.shift()}\r\n\r\n`,
      ),
    );
    const parse = vi.spyOn(URL, "parse");
    onTestFinished(() => parse.mockRestore());
    expect((await failureOf(testFetcher()(target.url))).message).toMatch(/longer than 8192/);
    // The first redirect shows that the spy sees the parser that redirects go through.
    const parsed = parse.mock.calls.map(([text]) => text);
    expect(parsed).toContain("http:/short");
    expect(parsed.map(({ length }) => length).filter((length) => length > 8192)).toEqual([]);
  });

  test("to a host outside the allow-list is refused", async () => {
    const other = await redirecting(() => "");
    const target = await redirecting(() => `http://b.test:${other.port}/end`);
    const error = await failureOf(
      testFetcher({ hosts: ["a.test"] })(`http://a.test:${target.port}`),
    );
    expect(error.reason).toBe("HOST_NOT_ALLOWED");
    expect(other.connections).toBe(0);
  });
});

describe("user:password@", () => {
  test.each(["/end", "http:/end", "http://127.0.0.1:PORT/end"])(
    "is Basic auth, kept on a redirect to %s",
    async (location) => {
      const target = await redirecting(() => location.replace("PORT", target.port));
      const { finalUrl } = await testFetcher()(`http://ada:sécret%40%zz@127.0.0.1:${target.port}`);
      expect(target.seen.map(({ auth }) => auth)).toEqual(Array(2).fill(basic("ada:sécret@%zz")));
      expect(finalUrl).not.toContain("cret");
    },
  );

  test("does not go on to another origin", async () => {
    const other = await redirecting(() => "/end");
    const target = await redirecting(() => `//127.0.0.1:${other.port}/`);
    await testFetcher()(`http://ada:secret@127.0.0.1:${target.port}`);
    expect(other.seen.map(({ auth }) => auth)).toEqual([undefined, undefined]);
  });

  test("in a Location is used there, and masked", async () => {
    const other = await redirecting(() => "");
    const target = await redirecting(() => `http://bob:secret@127.0.0.1:${other.port}/end`);
    const { finalUrl } = await testFetcher()(target.url);
    expect(other.seen[0].auth).toBe(basic("bob:secret"));
    expect(finalUrl).toBe(`http://bob:***@127.0.0.1:${other.port}/end`);
  });
});
