import { gzipSync } from "node:zlib";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import { afterAll, beforeAll, expect, test } from "vitest";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, ask2 } from "../support/http.js";
import { startCluster } from "./cluster.js";

const CREATE = "/user.v1.UserService/CreateUser";
let database: TestDatabase;
beforeAll(async () => {
  database = await createTestDatabase();
});
afterAll(() => database.drop());

test("oversized and deeply nested input is refused under a memory cap", async () => {
  const { apps, auth, memory, expectCleanExit } = await startCluster(database.url);
  const nested = `{"username":${"[".repeat(500_000)}${"]".repeat(500_000)}}`;
  const manyKeys = JSON.stringify(
    Object.fromEntries(Array.from({ length: 80_000 }, (_, n) => [`k${n}`, 0])),
  );
  const accents = JSON.stringify({ username: `a${"\u0301\u0323".repeat(250_000)}`, email: "a@x" });
  const huge = Buffer.alloc(30 * 2 ** 20, " ");
  const bomb = gzipSync(Buffer.alloc(900 * 2 ** 20));
  const json = { "content-type": "application/json" };
  const cases: [string, string | Uint8Array, object, RegExp][] = [
    ...[nested, manyKeys, accents].map((body) => ["/api/v1/users", body, {}, /INVALID_INPUT/]),
    ["/api/v1/users", "[".repeat(2 ** 20), {}, /INVALID_BODY/],
    ["/api/v1/users", huge, {}, /BODY_TOO_LARGE/],
    ["/api/v1/users", bomb, { "content-encoding": "gzip" }, /BODY_TOO_LARGE/],
    ...[nested, manyKeys, accents].map((body) => [CREATE, body, json, /invalid_argument/]),
    [CREATE, huge, json, /resource_exhausted/],
    [CREATE, bomb, { ...json, "content-encoding": "gzip" }, /resource_exhausted/],
    // Each of these bytes opens a group inside the last.
    [
      CREATE,
      Buffer.alloc(2 ** 20, 0x7b),
      { "content-type": "application/proto" },
      /NESTED_TOO_DEEP/,
    ],
    [
      CREATE,
      encodeEnvelope(1, bomb),
      { "content-type": "application/grpc-web", "grpc-encoding": "gzip" },
      /grpc-status: ?8/,
    ],
    [
      CREATE,
      Buffer.from([0, 255, 255, 255, 255]),
      { "content-type": "application/grpc-web" },
      /grpc-status: ?8/,
    ],
  ];

  for (const { url } of [apps.user, apps.gateway]) {
    for (const [index, [path, body, headers, refusal]] of cases.entries()) {
      const replies = await Promise.all(
        [ask, ask2, ask, ask2].map((send) =>
          send(url, path, { body, headers: { ...auth, ...headers } }),
        ),
      );
      for (const { text } of replies) {
        expect(text, `case ${index}`).toMatch(refusal);
        expect(text.length).toBeLessThan(10_000);
      }
    }
  }
  expect(Math.max(memory("user", "VmHWM"), memory("gateway", "VmHWM"))).toBeLessThan(320);
  await expectCleanExit();
});
