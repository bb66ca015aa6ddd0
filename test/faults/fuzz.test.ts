import { encodeEnvelope } from "@connectrpc/connect/protocol";
import fc from "fast-check";
import { afterAll, beforeAll, beforeEach, describe, expect, test } from "vitest";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, ask2, eventsOf, rawSocket } from "../support/http.js";
import { SEED, startCluster } from "./cluster.js";
import { damaged } from "./damaged.js";

const GOAWAY_AFTER_LENGTH = "\x07\0\0\0\0\0";

let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(() => database.drop());

const escaped = (bytes: Buffer) =>
  bytes
    .toString("latin1")
    .replace(/[^!-~]/g, (byte) => `%${byte.charCodeAt(0).toString(16).padStart(2, "0")}`);

function expectClear({ status, json }) {
  expect(status).toBeLessThan(500);
  if (status >= 400)
    expect(Object.keys(json)).toEqual([
      "error",
      "message",
      "reason",
      "request_id",
      "details",
      "code",
    ]);
}

describe(`damaged input gets an answer, never a bug or a hang (SEED=${SEED})`, () => {
  let cluster: Awaited<ReturnType<typeof startCluster>>;
  beforeEach(async () => {
    cluster = await startCluster(database.url, { TRUSTED_PROXIES: "127.0.0.1" });
  });
  const anyPort = () => fc.constantFrom(cluster.apps.user.url, cluster.apps.gateway.url);

  async function fuzz<Input>(property: fc.IAsyncProperty<Input>) {
    await fc.assert(property, { seed: SEED, numRuns: 1500, timeout: 15_000, endOnFailure: true });
    await cluster.expectCleanExit();
  }

  test("a connection's first bytes", () => {
    const settingsAndGet = "000000040000000000 000006010500000001 828684410178".replaceAll(" ", "");
    const openings = fc.constantFrom(
      Buffer.from("GET /health HTTP/1.1\r\nHost: x\r\n\r\n"),
      Buffer.concat([
        Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"),
        Buffer.from(settingsAndGet, "hex"),
      ]),
    );
    return fuzz(
      fc.asyncProperty(anyPort(), damaged(openings), fc.nat(30), async (url, bytes, split) => {
        const { socket, text, closed } = await rawSocket(url);
        // An HTTP/2 client closes its side when told to go away.
        socket.on("data", () => text().includes(GOAWAY_AFTER_LENGTH) && socket.destroy());
        socket.write(bytes.subarray(0, split), () => socket.end(bytes.subarray(split)));
        expect(await closed).not.toMatch(/^HTTP\/1.1 5/);
      }),
    );
  });

  test("REST bodies in several encodings", () => {
    const text = fc.string({ unit: "binary", maxLength: 12 });
    const user = fc.record({
      username: text,
      email: text.map((local) => `${local}@x`),
      fullName: fc.oneof(text, fc.jsonValue()),
    });
    const saved = fc
      .tuple(user, fc.constantFrom("utf8", "utf16le", "latin1"), fc.constantFrom("", "\ufeff"))
      .map(([fields, encoding, mark]) => Buffer.from(mark + JSON.stringify(fields), encoding));
    const charsets = fc.constantFrom("", "utf-16", "latin1", "shift_jis", "x");
    return fuzz(
      fc.asyncProperty(anyPort(), damaged(saved), charsets, async (url, body, charset) => {
        const headers = { ...cluster.auth, "content-type": `text/plain; charset=${charset}` };
        expectClear(await ask(url, "/api/v1/users", { body, headers }));
      }),
    );
  });

  test("paths, queries and tokens", async () => {
    const { apps, auth } = cluster;
    for (const name of ["ada", "bob"]) {
      await ask(apps.user.url, "/api/v1/users", { body: { username: name, email: `${name}@x` } });
      await ask(apps.caller.url, "/api/v1/calls", { body: { url: `${apps.user.url}/health` } });
    }
    const tokenOf = async (url: string, list: string) =>
      (await ask(url, `/api/v1/${list}?page_size=1`)).json.next_page_token;
    await expect.poll(() => tokenOf(apps.caller.url, "calls")).not.toBe("");
    const feed = await fetch(`${apps.user.url}/api/v1/users/events`);
    let resumeToken = "";
    for await (const { id } of eventsOf(feed)) {
      resumeToken = id;
      break;
    }
    const paths = [
      `users?page_size=1&page_token=${await tokenOf(apps.user.url, "users")}`,
      `calls?page_token=${await tokenOf(apps.caller.url, "calls")}`,
      "calls?host=example.com&status_code=200&failed=true&since=2026-01-31T10:00:00.5%2B01:00&until=1797565200",
      "calls/019b34a1-5c00-7d3e-9f1a-2b7c8d9e0f12",
      "users?query=%C3%A9%25&email=a@x",
      "users/batch?ids=usr_1,usr_2",
      `users/events?resume_token=${resumeToken}`,
    ];
    await fuzz(
      fc.asyncProperty(
        damaged(fc.constantFrom(...paths.map((path) => Buffer.from(path)))),
        async (bytes) =>
          expectClear(await ask(apps.gateway.url, `/api/v1/${escaped(bytes)}`, { headers: auth })),
      ),
    );
  });

  test("forwarded addresses", () =>
    fuzz(
      fc.asyncProperty(
        damaged(fc.constant(Buffer.from("[::ffff:127.0.0.9]:80, 127.0.0.1"))),
        async (bytes) => {
          const headers = { "x-forwarded-for": escaped(bytes) };
          const { status } = await ask(cluster.apps.gateway.url, "/rpc/none", { headers });
          expect([403, 404, 501]).toContain(status);
        },
      ),
    ));

  test("RPC frames", () => {
    const frame = fc.constant(encodeEnvelope(0, Buffer.from("\n\x05usr_1")));
    const types = fc.constantFrom("grpc", "grpc-web", "proto", "connect+proto");
    return fuzz(
      fc.asyncProperty(anyPort(), damaged(frame), types, async (url, body, type) => {
        const { status, headers, trailers, text, json } = await ask2(
          url,
          "/user.v1.UserService/GetUser",
          { body, headers: { "content-type": `application/${type}` } },
        );
        const grpcStatus =
          headers["grpc-status"] ??
          trailers["grpc-status"] ??
          /grpc-status: ?(\d+)/.exec(text)?.[1];
        if (type.startsWith("grpc")) expect(grpcStatus).toMatch(/^(0|3|5|8|12|13)$/);
        else if (status !== 200 && status !== 415) expect(json.code).toEqual(expect.any(String));
      }),
    );
  });
});
