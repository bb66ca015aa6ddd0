import http2 from "node:http2";
import { afterAll, beforeAll, expect, test } from "vitest";
import { ask, ask2 } from "../support/http.js";
import { type Stack, startStack } from "../support/services.js";
import { eventually } from "../support/wait.js";

let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
});
afterAll(() => stack.stop());

test("reads that arrive together share an RPC, and each gets its own answer and keeps its request id", async () => {
  const create = async (name: string) =>
    (
      await ask(stack.gateway.url, "/api/v1/users", {
        body: { username: name, email: `${name}@x` },
        headers: stack.auth,
      })
    ).json;
  const [a, b] = [await create("a"), await create("b")];
  const ids = [a.id, "usr_404", b.id, "x".repeat(5000), a.id];

  // Streams opened in one turn leave in one packet.
  const session = http2.connect(stack.gateway.url);
  const replies = await Promise.all(
    ids.map((id, n) =>
      ask2(session, `/api/v1/users/${id}`, { headers: { ...stack.auth, "x-request-id": `r${n}` } }),
    ),
  );
  session.destroy();

  const missing = (request_id: string) => ({ message: "user not found", request_id });
  expect(replies.map(({ json }) => json)).toMatchObject([a, missing("r1"), b, missing("r3"), a]);
  await eventually(() =>
    expect(stack.user.logs.flatMap((line) => line.joined_request_ids ?? [])).toEqual([
      "r0",
      "r1",
      "r2",
      "r4",
    ]),
  );
});
