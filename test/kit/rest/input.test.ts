import { gzipSync } from "node:zlib";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { type Ask, ask, ask2 } from "../../support/http.js";
import { type Stack, startStack } from "../../support/services.js";

let stack: Stack;
beforeAll(async () => {
  stack = await startStack();
  await stack.database.query(
    `INSERT INTO users (username, email, full_name, username_key, email_key, full_name_key)
     SELECT n, n || '@x', 'é &', n, n || '@x', 'é &' FROM generate_series(1, 1010) n`,
  );
});
afterAll(() => stack.stop());

let serial = 0;
const userJson = (fullName = "Zoë €5") =>
  `{"username":"in${++serial}","email":"in${serial}@x","full_name":"${fullName}"}`;
const utf16be = (text: string) => Buffer.from(text, "utf16le").swap16();
const cp1252 = (text: string) => Buffer.from(text.replace("€", "\x80"), "latin1");

describe.each([
  ["user", ask],
  ["user", ask2],
  ["gateway", ask],
  ["gateway", ask2],
] as const)("on the %s port (%#)", (app, client) => {
  const send = (path: string, options: Ask = {}) =>
    client(stack[app].url, `/api/v1/users${path}`, {
      ...options,
      headers: { ...stack.auth, ...options.headers },
    });

  test.each<[string, (json: string) => string | Buffer, Record<string, string>?]>([
    [
      "curl's default type",
      (json) => json,
      { "content-type": "application/x-www-form-urlencoded" },
    ],
    ["a malformed type", (json) => json, { "content-type": "json;;" }],
    ["a byte-order mark", (json) => `\ufeff${json}\r\n`],
    [
      "UTF-16LE with a mark",
      (json) => Buffer.from(`\ufeff${json}`, "utf16le"),
      { "content-type": "application/json; charset=utf-8" },
    ],
    ["UTF-16BE with a mark", (json) => utf16be(`\ufeff${json}`)],
    ["UTF-16LE without one", (json) => Buffer.from(json, "utf16le")],
    ["UTF-16BE without one", utf16be],
    [
      "a declared code page",
      cp1252,
      { "content-type": 'application/json; charset="Windows-1252"' },
    ],
    [
      "other key spellings",
      (json) =>
        json
          .replace("username", "UserName")
          .replace("email", " EMAIL")
          .replace("full_name", "fullName"),
    ],
    ["gzip", (json) => gzipSync(json), { "content-encoding": "gzip" }],
  ])("reads a body with %s", async (_name, save, headers) => {
    const reply = await send("/", { body: save(userJson()), headers });
    expect(reply.json).toMatchObject({ username: `in${serial}`, full_name: "Zoë €5" });
    expect([reply.status, reply.headers.location]).toEqual([201, `/api/v1/users/${reply.json.id}`]);
  });

  test.each<[string | Buffer, RegExp, Record<string, string>?]>([
    ["", /empty/],
    ["[]", /object/],
    ["null", /object/],
    ['{"username":', /not valid JSON/],
    [cp1252(userJson()), /not valid UTF-8.*charset/],
    [Buffer.from('\ufeff{"a":"\ud800"}', "utf16le"), /not valid UTF-16LE/],
    [Buffer.from([0xff, 0xfe, 0, 0, 0x7b, 0, 0, 0]), /utf-32/],
    ["{}", /klingon/, { "content-type": "text/plain; charset=klingon" }],
    ["{}", /not valid gzip/, { "content-encoding": "gzip" }],
  ])("says why it cannot read a body (%#)", async (body, cause, headers) => {
    const reply = await send("", { body, headers });
    expect([reply.status, reply.json]).toEqual([
      400,
      {
        error: "Bad Request",
        message: "invalid request body",
        reason: "INVALID_BODY",
        code: "invalid_argument",
        request_id: reply.headers["x-request-id"],
        details: [{ field: "body", message: expect.stringMatching(cause) }],
      },
    ]);
  });

  test.each([
    ['{"nickname":"x"}', "nickname", /not a field/],
    ['{"__proto__":{"email":"x"}}', "__proto__", /not a field/],
    ['{"full_name":"a","FullName":"b"}', "full_name", /twice.*FullName/],
    ['{"username":7}', "username", /string/],
    ['{"username":"a\\ud800"}', "username", /surrogate/],
  ])("names the key at fault in %s", async (body, field, cause) => {
    expect((await send("", { body })).json).toMatchObject({
      message: "invalid input",
      details: [{ field, message: expect.stringMatching(cause) }],
    });
  });

  test("takes 1 MiB and no more, also after decompression", async () => {
    expect((await send("", { body: userJson("ascii").padEnd(2 ** 20) })).status).toBe(201);
    const over = userJson("ascii").padEnd(2 ** 20 + 1);
    expect((await send("", { body: over })).json.reason).toBe("BODY_TOO_LARGE");
    expect(
      (await send("", { body: gzipSync(over), headers: { "content-encoding": "gzip" } })).status,
    ).toBe(413);
  });

  test("takes back a fetched user, and honours the conditional headers", async () => {
    const { json: user, headers } = await send("", { body: userJson() });
    const path = `/${user.id}`;
    expect(headers).toMatchObject({ etag: `"${user.etag}"`, "cache-control": "private, no-cache" });
    const unchanged = await send(path, {
      headers: { "if-none-match": `"other", W/${headers.etag}` },
    });
    expect([unchanged.status, unchanged.text, unchanged.headers.etag]).toEqual([
      304,
      "",
      headers.etag,
    ]);

    const put = (ifMatch: string) =>
      send(path, {
        method: "PUT",
        body: { ...user, id: "usr_1", full_name: "New" },
        headers: { "if-match": ifMatch },
      });
    for (const never of ['W/"0.1"', '""', "", "nonsense"])
      expect((await put(never)).status).toBe(412);
    expect((await put(`"x", W/${headers.etag}`)).json).toMatchObject({
      id: user.id,
      full_name: "New",
    });
    expect((await put("*")).status).toBe(200);
    expect((await send(path, { headers: { "if-none-match": `${headers.etag}` } })).status).toBe(
      200,
    );
    expect((await send(path, { method: "PUT", body: { full_name: null } })).json.full_name).toBe(
      "New",
    );
    expect((await send(path, { method: "PATCH", body: {} })).json.full_name).toBe("New");
    expect((await send(path, { method: "PATCH", body: { fullName: "" } })).json.full_name).toBe("");
    expect(await send(path, { method: "HEAD" })).toMatchObject({ status: 200, text: "" });
  });

  test.each([
    ["", 50],
    ["0", 50],
    ["-3", 50],
    ["abc", 50],
    ["1.5", 50],
    ["%zz", 50],
    ["7", 7],
    ["1001", 1000],
    ["9".repeat(30), 1000],
  ])("reads page_size=%s as %i", async (size, count) => {
    expect((await send(`?page_size=${size}`)).json.users).toHaveLength(count);
  });

  test("takes an Idempotency-Key in any script", async () => {
    const key = Buffer.from(`ключ${serial}`).toString("latin1");
    // With a string for a body, Node would write the headers as UTF-8 too.
    const request = {
      body: Buffer.from(userJson()),
      headers: { ...stack.auth, "idempotency-key": key },
    };
    const first = await ask(stack[app].url, "/api/v1/users", request);
    const second = await ask(stack[app].url, "/api/v1/users", request);
    expect([first.status, second.json]).toEqual([201, first.json]);
  });

  test("links to the next page with the same filters", async () => {
    const first = await send("?pageSize=2&query=%C3%A9+%26");
    const next = /^<\/api\/v1\/users(.*)>; rel="next"$/.exec(`${first.headers.link}`)?.[1] ?? "";
    const second = await send(next);
    expect(second.json.users.map(({ id }) => id)).toEqual(["usr_3", "usr_4"]);
    expect(`${second.headers.link}`.match(/page_token/g)).toHaveLength(1);
  });

  test("holds the conditions of RFC 9110 on reads and writes", async () => {
    const { json: user } = await send("", { body: userJson() });
    const statusOf = async (method: string, headers: Record<string, string>, id = user.id) =>
      (
        await send(`/${id}`, {
          method,
          headers,
          body: /^P/.test(method) ? { full_name: "X" } : undefined,
        })
      ).status;
    expect(await statusOf("GET", { "if-match": '"0.1"' })).toBe(412);
    for (const method of ["PUT", "PATCH", "DELETE"]) {
      for (const headers of [
        { "if-none-match": "*" },
        { "if-none-match": `W/"${user.etag}"` },
        { "if-match": "" },
      ])
        expect(await statusOf(method, headers)).toBe(412);
      expect(await statusOf(method, { "if-none-match": "*" }, "usr_999999")).toBe(404);
    }
    expect((await send(`/${user.id}`, { headers: { "if-match": `"${user.etag}"` } })).json).toEqual(
      user,
    );
    expect(await statusOf("PUT", { "if-none-match": '"0.1"' })).toBe(200);
    expect(await send("/events", { method: "HEAD" })).toMatchObject({ status: 200, text: "" });
  });

  test.each([
    "ids=usr_1,usr_2",
    "ids=usr_1&ids=usr_2",
    "ids[]=usr_1&ids%5B%5D=usr_2",
    "ids[0]=usr_1&IDS[1]=usr_2",
  ])("reads the list in %s", async (query) => {
    expect((await send(`/batch?${query}`)).json.users.map(({ id }) => id)).toEqual([
      "usr_1",
      "usr_2",
    ]);
  });

  test.each(["email=a%00b", "email=%E9", "email=a&Email=b"])(
    "names the parameter at fault in %s",
    async (query) => {
      expect((await send(`?${query}`)).json).toMatchObject({
        error: "Bad Request",
        details: [{ field: "email" }],
      });
    },
  );

  test("keeps the error shape for strange paths and methods", async () => {
    expect((await send("/%zz")).json).toMatchObject({
      error: "Not Found",
      message: "user not found",
    });
    expect((await send("/a/b", { body: "{" })).json).toMatchObject({
      error: "Not Found",
      reason: "ROUTE_NOT_FOUND",
      details: [],
    });
    for (const method of ["DELETE", "PROPFIND"]) {
      expect(await send("", { method })).toMatchObject({
        status: 405,
        headers: { allow: "GET, HEAD, POST" },
        json: { reason: "METHOD_NOT_ALLOWED" },
      });
    }
  });
});
