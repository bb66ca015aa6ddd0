import { randomUUID } from "node:crypto";
import { once } from "node:events";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ask, rawSocket } from "../../support/http.js";
import { type Stack, startStack } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const DELETE = "/user.v1.UserService/DeleteUser";
let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

/** A new user, and the start of a DeleteUser message: valid by itself, but without its etag. */
async function victim() {
  const name = randomUUID();
  const body = { username: name, email: `${name}@x` };
  const user = (await ask(stack.user.url, "/api/v1/users", { body })).json;
  return {
    path: `/api/v1/users/${user.id}`,
    requestId: name,
    start: `\n${String.fromCharCode(user.id.length)}${user.id}`,
    async expectUnchanged(app: "user" | "gateway") {
      await eventually(() => stack[app].logs.some((line) => line.request_id === name));
      // A wrongful write would begin as the request ends.
      await sleep(300);
      expect((await ask(stack.user.url, `/api/v1/users/${user.id}`)).json).toEqual(user);
    },
  };
}

describe.concurrent.each(["user", "gateway"] as const)("a cut-off request to the %s", (app) => {
  // The second content type goes through Connect's own handler.
  const types = ["application/proto", "Application/Proto"];
  const endings = ["deadline", "stall", "reset", "disconnect"];

  test.for(types.flatMap((type) => endings.map((ending) => [type, ending])))(
    "is not run: %s, %s",
    async ([type, ending]) => {
      const { requestId, start, expectUnchanged } = await victim();
      const session = http2.connect(stack[app].url);
      const reset = new AbortController();
      const headers = {
        ":method": "POST",
        ":path": DELETE,
        "content-type": type,
        "x-request-id": requestId,
        ...(ending === "deadline" && { "connect-timeout-ms": "200" }),
      };
      const stream = session.request(headers, { signal: reset.signal }).on("error", () => {});
      await new Promise((written) => stream.resume().write(start, written));
      await sleep(300);
      if (ending === "reset") reset.abort();
      if (ending === "disconnect") session.destroy();
      await expectUnchanged(app);
      session.destroy();
    },
  );

  test("is not run when a chunked body breaks off", async () => {
    const { requestId, start, expectUnchanged } = await victim();
    const { socket } = await rawSocket(stack[app].url);
    socket.write(
      `POST ${DELETE} HTTP/1.1\r\nHost: x\r\nContent-Type: application/proto\r\nX-Request-Id: ${requestId}\r\n` +
        `Transfer-Encoding: chunked\r\n\r\n${start.length.toString(16)}\r\n${start}\r\n`,
    );
    await sleep(300);
    socket.destroy();
    await expectUnchanged(app);
  });
});

test("a REST body that comes after its 408 is not applied", async () => {
  const { path, requestId, expectUnchanged } = await victim();
  const session = http2.connect(stack.user.url);
  const stream = session.request({ ":method": "PUT", ":path": path, "x-request-id": requestId });
  const [headers] = await once(stream.resume(), "response");
  expect(headers[":status"]).toBe(408);
  stream.end('{"full_name":"late"}');
  await expectUnchanged("user");
  session.destroy();
});
