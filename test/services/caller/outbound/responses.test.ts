import { randomBytes } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { describe, expect, test } from "vitest";
import { memoryGrowthDuring } from "../../../support/memory.js";
import { failureOf, flood, httpTarget, OK, rawTarget, testFetcher } from "./targets.js";

const MIB = 1024 * 1024;
const CONTINUE = "HTTP/1.1 100 Continue\r\n\r\n";
const HINTS = "HTTP/1.1 103 Early Hints\r\nLink: </a>\r\n\r\n";

const response = (headers: string, body: Buffer | string = "", status = "200 OK") =>
  Buffer.concat([
    Buffer.from(`HTTP/1.1 ${status}\r\n${headers}\r\n\r\n`, "latin1"),
    Buffer.from(body),
  ]);
const gzipped = (body: Buffer) =>
  response(`Content-Encoding: gzip\r\nContent-Length: ${body.length}`, body);

async function callTargetThatSends(bytes: Buffer | string, options = {}) {
  const target = await rawTarget((socket) => socket.end(bytes));
  return testFetcher(options)(target.url);
}

describe("a target that answers", () => {
  test("gets a GET that offers gzip, with the path and query but not the fragment", async () => {
    const seen = [];
    const target = await httpTarget((request, reply) => {
      seen.push([request.method, request.url, request.headers["accept-encoding"]]);
      reply.writeHead(404, { "content-type": "text/plain" }).end("héllo");
    });
    expect(await testFetcher()(`${target.url}/a b/ü?q=1#part`)).toMatchObject({
      statusCode: 404,
      bodyLength: 6,
      contentType: "text/plain",
      redirectCount: 0,
      tlsExpiresAt: 0,
    });
    expect(seen).toEqual([["GET", "/a%20b/%C3%BC?q=1", "gzip"]]);
  });

  test.each([
    [
      "64 KiB and an immediate close",
      response("Content-Length: 65536", Buffer.alloc(65_536)),
      200,
      65_536,
    ],
    [
      "64 KiB that ends with the connection",
      response("Connection: close", Buffer.alloc(65_536)),
      200,
      65_536,
    ],
    ["gzip", gzipped(gzipSync(Buffer.alloc(100_000))), 200, 100_000],
    ["gzip in two members", gzipped(Buffer.concat([gzipSync("ab"), gzipSync("cde")])), 200, 5],
    ["64 KiB of gzip and an immediate close", gzipped(gzipSync(randomBytes(65_536))), 200, 65_536],
    [
      "2 MiB of gzip that ends with the connection",
      response("Content-Encoding: GZIP", gzipSync(randomBytes(2 * MIB))),
      200,
      2 * MIB,
    ],
    ["an empty body marked as gzip", gzipped(Buffer.alloc(0)), 200, 0],
    [
      "an encoding that was not offered",
      response("Content-Encoding: br\r\nContent-Length: 3", "abc"),
      200,
      3,
    ],
    [
      "300 KiB of headers",
      response(`X: ${"a".repeat(300 * 1024)}\r\nContent-Length: 2`, "ok"),
      200,
      2,
    ],
    [
      "headers named like object members",
      response("__proto__: a\r\nconstructor: b\r\nContent-Length: 2", "ok"),
      200,
      2,
    ],
    ["an unrequested 100 Continue", CONTINUE + OK, 200, 2],
    ["several interim responses", HINTS + CONTINUE + CONTINUE + OK, 200, 2],
    [
      "a 304 with a Content-Length",
      response("Content-Length: 99999999999", "", "304 Not Modified"),
      304,
      0,
    ],
    ["a 204 with a Content-Length", response("Content-Length: 5", "", "204 No Content"), 204, 0],
    ["a 302 without a Location", response("Content-Length: 2", "ok", "302 Found"), 302, 2],
    [
      "a 300 with a Location",
      response("Location: /a\r\nContent-Length: 0", "", "300 Choices"),
      300,
      0,
    ],
    ["HTTP/1.0", "HTTP/1.0 500 Oops\r\n\r\nbad", 500, 3],
  ])("with %s is a success", async (_, bytes, statusCode, bodyLength) => {
    expect(await callTargetThatSends(bytes)).toMatchObject({ statusCode, bodyLength });
  });

  test("with 100 Continue a byte at a time, on a kept connection, is a success", async () => {
    const target = await rawTarget(async (socket) => {
      for (const byte of CONTINUE + OK) {
        await sleep(1);
        socket.write(byte);
      }
    });
    const call = testFetcher();
    expect((await call(target.url)).statusCode).toBe(200);
    expect((await call(target.url)).statusCode).toBe(200);
    expect(target.connections).toBe(1);
  });

  test("has its Content-Type cut short and cleared of control characters", async () => {
    const type = `a\tb\x85\xff${"c".repeat(1000)}`;
    const { contentType } = await callTargetThatSends(response(`Content-Type: ${type}`));
    expect(contentType).toBe(`a b ÿ${"c".repeat(251)}`);
  });
});

describe("a broken response", () => {
  test.each([
    ["promises 1000 bytes and sends 10", response("Content-Length: 1000", "0123456789")],
    ["stops within a chunk", response("Transfer-Encoding: chunked", "ff\r\nabc")],
    ["cuts a gzip stream short", gzipped(gzipSync(randomBytes(5000)).subarray(0, 2000))],
    ["is not the gzip that it claims", gzipped(Buffer.from("plain text"))],
  ])("that %s is a failed read", async (_, bytes) => {
    const error = await failureOf(callTargetThatSends(bytes));
    expect(error).toMatchObject({
      code: "internal",
      httpStatus: 502,
      reason: "TARGET_BODY_BROKEN",
    });
    expect(error.message).toMatch(/^read response: \w/);
  });

  test.each([
    ["is not HTTP", "SSH-2.0-OpenSSH\r\n"],
    ["has the status 000", response("Content-Length: 0", "", "000 Nothing")],
    ["has 1 MiB of headers", response(`X: ${"a".repeat(MIB)}`)],
    ["stops within its headers", "HTTP/1.1 200 OK\r\nContent-"],
  ])("that %s is a failed call", async (_, bytes) => {
    const error = await failureOf(callTargetThatSends(bytes));
    expect(error).toMatchObject({
      code: "unavailable",
      httpStatus: 502,
      reason: "TARGET_UNREACHABLE",
    });
    expect(error.message).toMatch(/^call failed: \P{Cc}+$/u);
    expect(error.message).not.toMatch(/assert/);
  });
});

describe("the body limit", () => {
  const tooLarge = { code: "resource_exhausted", httpStatus: 502, reason: "TARGET_BODY_TOO_LARGE" };

  test.each([
    ["declared", (body) => response(`Content-Length: ${body.length}`, body)],
    ["undeclared", (body) => response("Connection: close", body)],
    ["decoded", (body) => gzipped(gzipSync(body))],
  ])("is exact for a %s length", async (_, encode) => {
    const options = { maxBodyBytes: 1000 };
    expect((await callTargetThatSends(encode(Buffer.alloc(1000)), options)).bodyLength).toBe(1000);
    const error = await failureOf(callTargetThatSends(encode(Buffer.alloc(1001)), options));
    expect(error).toMatchObject(tooLarge);
    expect(error.message).toMatch(/1000 bytes.*CALLER_MAX_BODY_BYTES/);
  });

  test("ends an endless body and closes its socket", async () => {
    const target = await httpTarget((_, reply) => flood(reply));
    expect(await failureOf(testFetcher()(target.url))).toMatchObject(tooLarge);
    await expect.poll(() => target.open.size).toBe(0);
  });

  test("stops 1 MiB of gzip that inflates to 1 GiB, with memory flat", async () => {
    const bomb = Buffer.concat(Array(128).fill(gzipSync(Buffer.alloc(8 * MIB))));
    expect(bomb.length).toBeLessThan(1.1 * MIB);
    const grownMib = await memoryGrowthDuring(async () => {
      expect(await failureOf(callTargetThatSends(gzipped(bomb)))).toMatchObject(tooLarge);
    });
    expect(grownMib).toBeLessThan(100);
  });
});
