import { describe, expect, test } from "vitest";
import { doubtfulReplies, oddReplies, soundReplies } from "./odd-replies.js";
import { locationExceptions, oddLocations, oddUrls, urlExceptions } from "./odd-urls.js";
import { asClient, redirectTo, scriptedTarget } from "./scripted-target.js";
import { OK, rawTarget, testFetcher } from "./targets.js";

test.each(oddReplies)("a reply with %s, whole or in pieces", async (_, bytes, result) => {
  const target = await scriptedTarget();
  const client = asClient(testFetcher());
  expect(await target.resultOf(client, bytes)).toBe(result);
  expect(await target.resultOf(client, bytes, Math.ceil(bytes.length / 200))).toBe(result);
});

describe("doubtful framing", () => {
  test.each(doubtfulReplies)(
    "(%s) is counted, and its connection closed",
    async (_, bytes, result) => {
      // Only a body that ends with the connection makes this target close it.
      const untilClose = /^(200 (5|12)|101 3)$/.test(result);
      const target = await rawTarget((socket) =>
        socket[untilClose ? "end" : "write"](bytes, "latin1"),
      );
      const call = testFetcher();
      for (let round = 0; round < 2; round++) expect(await asClient(call)(target.url)).toBe(result);
      expect([call.doubtfulReplies(), target.connections]).toEqual([2, 2]);
      await expect.poll(() => target.open.size).toBe(0);
    },
  );

  test("is not found in replies that are merely odd", async () => {
    const target = await scriptedTarget();
    const call = testFetcher();
    for (const [, bytes] of soundReplies) await target.resultOf(asClient(call), bytes);
    expect(call.doubtfulReplies()).toBe(0);
  });

  test.each([
    ["more", 1],
    ["HTTP/1.1 500 Late\r\nContent-Length: 0\r\n\r\n", 1],
    ["HTTP/1.1 408 Request Timeout\r\n\r\n", 0],
  ])("bytes on an idle connection (%j) close it", async (late, counted) => {
    const target = await rawTarget((socket) => socket.write(OK));
    const call = testFetcher();
    await call(target.url);
    for (const socket of target.open) socket.write(late);
    await expect.poll(() => target.open.size).toBe(0);
    expect(await asClient(call)(target.url)).toBe("200 2");
    expect(call.doubtfulReplies()).toBe(counted);
  });

  test("leftovers that arrive after the next request do not fail that call", async () => {
    const target = await rawTarget((socket, nth) => socket.write(nth === 1 ? OK : `</html>${OK}`));
    const call = testFetcher();
    for (let round = 0; round < 2; round++) expect(await asClient(call)(target.url)).toBe("200 2");
    expect([call.doubtfulReplies(), target.connections]).toEqual([1, 2]);
  });
});

test.each([
  ["HTTP/1.1 200 OK", 1],
  ["HTTP/1.1 200 OK\r\nConnection: Upgrade, Close", 2],
  ["HTTP/1.0 200 OK", 2],
  ["HTTP/1.0 200 OK\r\nConnection: Keep-Alive", 1],
])("two replies that start %j take %i connections", async (start, connections) => {
  const target = await rawTarget((socket) => socket.write(`${start}\r\nContent-Length: 0\r\n\r\n`));
  const call = testFetcher();
  await call(target.url);
  await call(target.url);
  expect(target.connections).toBe(connections);
});

describe("the request", () => {
  test.each([...oddUrls, ...urlExceptions])(
    "for URL %# has the listed target",
    async (given, sent) => {
      const target = await scriptedTarget();
      expect(await target.sentForUrl(asClient(testFetcher()), given)).toBe(sent);
    },
  );

  test.each([...oddLocations, ...locationExceptions])(
    "for Location %# has the listed target",
    async (given, sent) => {
      const target = await scriptedTarget();
      expect(await target.sentForLocation(asClient(testFetcher()), given)).toBe(sent);
    },
  );

  test.each([
    ["A.Test", "A.Test"],
    ["a.test.", "a.test."],
    ["bücher.test", "xn--bcher-kva.test"],
    ["0x7f.1", "127.0.0.1"],
    ["%61.test", "a.test"],
    ["b.test:1@a.test", "a.test"],
  ])("to %s names the host %s, which is the one that was checked", async (typed, named) => {
    const target = await scriptedTarget();
    const client = asClient(testFetcher({ hosts: [named] }));
    const url = `http://${typed}:${target.port}/`;
    const { heads } = await target.play(client, url, [
      redirectTo(Buffer.from(url).toString("latin1")),
    ]);
    expect(heads.map((head) => /Host: (.*)/.exec(head)[1])).toEqual(
      Array(2).fill(`${named}:${target.port}`),
    );
  });

  test.each([
    "//a.test:PORT\\@b.test:PORT/",
    "//a.test:PORT@b.test:PORT/",
    "//b.test:PORT#@a.test/",
    "//a.\ttest:PORT/",
  ])("is not sent for the Location %j, which only looks like an allowed host", async (location) => {
    const target = await scriptedTarget();
    const client = asClient(testFetcher({ hosts: ["a.test"] }));
    const replies = [redirectTo(location.replaceAll("PORT", target.port))];
    const { result, heads } = await target.play(client, `http://a.test:${target.port}`, replies);
    expect([result, heads.length]).toEqual(["fails", 1]);
  });

  test("is reported in ASCII as the final URL", async () => {
    const target = await rawTarget((socket) => socket.write(OK));
    const { finalUrl } = await testFetcher()(`${target.url}/a/../ü|?ü#ü`);
    expect(finalUrl).toBe(`${target.url}/a/../%C3%BC%7C?%C3%BC#%C3%BC`);
  });
});
