import { once } from "node:events";
import { Code, ConnectError } from "@connectrpc/connect";
import { createConfig, lintFromString } from "@redocly/openapi-core";
import { describe, expect, test } from "vitest";
import { errorCodes } from "../../../src/kit/core/errors.js";
import { DomainError, defineService, StartupError } from "../../../src/kit/index.js";
import { compileProto } from "../../support/protos.js";
import { createKey, startApp } from "../../support/services.js";
import { runLab } from "./lab.js";

const rpc = (name: string, rule: string, more = "", reply = "Seen") =>
  `rpc ${name}(Asked) returns (${reply}) { option (google.api.http) = { ${rule} }; ${more} }`;
const TYPES = `
  message Book {
    string name = 1;
    // Example: Emma's
    string title = 2 [(google.api.field_behavior) = REQUIRED];
    // When it was printed. Example: 2027-01-01T00:00:00Z
    google.protobuf.Timestamp print_time = 3;
    Author author = 4;
    int32 reads = 5 [(google.api.field_behavior) = OUTPUT_ONLY];
    string etag = 6;
  }
  message Author { string given_name = 1; string family_name = 2; }
  message Asked {
    string name = 1; Book book = 2; repeated string tags = 3; google.protobuf.FieldMask update_mask = 4;
    string request_id = 5; string page_token = 6; string resume_token = 7;
  }
  message Seen { string method = 1; Asked asked = 2; }
  message Page { repeated Book books = 1; string next_page_token = 2; }
  message Tick { string resume_token = 1; }`;
const service = compileProto(`${TYPES}
  service LabService {
    ${rpc("Get", 'get: "/v1/{name=shelves/*/books/*}"', "", "Book")}
    ${rpc("Create", 'post: "/v1/{name=shelves/*}/books" body: "book"', "option (twotier.v1.rest) = { status: 201 };", "Book")}
    ${rpc("Update", 'patch: "/v1/{book.name=shelves/*/books/*}" body: "book"')}
    ${rpc("List", 'get: "/v1/{name=shelves/*}/books" response_body: "books"', "", "Page")}
    ${rpc("Cancel", 'post: "/v1/orders/{name}:cancel" body: "*"', 'option (twotier.v1.rest) = { errors { status: 409 description: "It has been sent." } };')}
    ${rpc("Order", 'get: "/v1/orders/{name}" additional_bindings { custom { kind: "SEARCH" path: "/v1/orders" } body: "tags" }')}
    ${rpc("Newest", 'get: "/v1/orders/newest"')}
    ${rpc("File", 'get: "/v1/files/*/{name=**}"')}
    ${rpc("Fail", 'post: "/v1/fail/{name}" body: "*"')}
    ${rpc("Watch", 'get: "/v1/ticks"', "", "stream Tick")}
    rpc Hidden(Asked) returns (Seen);
  }`).getService("lab.v1.LabService");

const lab = runLab(service, () => ({
  ...Object.fromEntries(
    service.methods.map(({ name, localName }) => [
      localName,
      async (asked) => ({ method: name, asked }),
    ]),
  ),
  async get({ name }) {
    if (name.endsWith("/gone")) throw new DomainError("not_found", "GONE", "gone");
    return { name, etag: '"v 1"' };
  },
  create: async ({ name, book, requestId }) => ({ ...book, name: `${name}/books/é ${requestId}` }),
  async update(asked) {
    if (!["", '"v 1"'].includes(asked.book.etag)) throw new ConnectError("stale", Code.Aborted);
    return { asked };
  },
  list: async () => ({ books: [{ title: "A" }], nextPageToken: "n+1" }),
  async fail({ name, tags }) {
    if (tags.length === 0) throw new DomainError(name, "WHY", "in words");
    throw new ConnectError("in words", errorCodes.indexOf(name) + 1);
  },
  async *watch({ resumeToken, name }, context) {
    if (name === "quiet") await once(context.signal, "abort");
    if (name !== "") return;
    yield { resumeToken: `${resumeToken}1` };
    yield { resumeToken: "two\nlines" };
    throw new DomainError("out_of_range", "OVER", "no more");
  },
}));

describe.each(["service", "gateway"])("at the %s", (port) => {
  const send = (line: string, options = {}) => {
    const [method, path] = line.split(" ");
    return lab.send(port, path, { method, ...options });
  };
  const BOOK = "/v1/shelves/1/books/2";

  test.each([
    ["POST /v1/orders/7:cancel", "Cancel", "7"],
    ["POST /v1/orders/a:b%2Fc:cancel/", "Cancel", "a:b/c"],
    ["GET /v1/orders/a:b", "Order", "a:b"],
    ["GET /v1/orders/7%3Acancel", "Order", "7:cancel"],
    ["GET /v1/orders/newest", "Newest", ""],
    ["GET /v1/files/x/a/b%2Fc/%C3%A9", "File", "a/b%2Fc/é"],
    ["GET /v1/files/x", "File", ""],
    ["GET /v1/orders/7?name=other", "Order", "7"],
  ])("%s goes to %s", async (line, method, name) => {
    expect((await send(line)).json).toMatchObject({ method, asked: { name } });
  });

  test.each([
    ["POST /v1/orders/7:refund", 404, undefined],
    ["GET /v1/orders/7:cancel", 405, "POST"],
    ["POST /v1/orders/7", 405, "GET, HEAD"],
    ["GET /v1/shelves/1/other/2", 404, undefined],
    ["GET /v1/orders/%E9", 400, undefined],
  ])("%s is a %i", async (line, status, allow) => {
    const reply = await send(line);
    expect([reply.status, reply.headers.allow]).toEqual([status, allow]);
  });

  test("a custom method takes a list for its body", async () => {
    const reply = await send("SEARCH /v1/orders?name=n", {
      body: ["a", "b"],
      headers: { "content-length": "9" },
    });
    expect(reply.json.asked).toMatchObject({ name: "n", tags: ["a", "b"] });
  });

  test("a create has a Location and an Idempotency-Key, and ignores what is output only", async () => {
    const reply = await send("POST /v1/shelves/1/books", {
      body: { title: "T", reads: "many" },
      headers: { "idempotency-key": "k" },
    });
    expect([reply.status, reply.headers.location]).toEqual([201, "/v1/shelves/1/books/%C3%A9%20k"]);
    expect(reply.json).toMatchObject({ title: "T", reads: 0 });
  });

  test("a page links to the next, also when the reply is only its list", async () => {
    const reply = await send("GET /v1/shelves/1/books?tags=a&pageToken=old");
    expect(reply.json).toMatchObject([{ title: "A" }]);
    expect(reply.headers.link).toBe('</v1/shelves/1/books?tags=a&page_token=n%2B1>; rel="next"');
  });

  test("a PATCH's mask is its body's keys, unless it is given", async () => {
    const body = { name: "x", Title: null, author: { givenName: "J" }, reads: 1, etag: "" };
    expect((await send(`PATCH ${BOOK}`, { body })).json.asked).toMatchObject({
      update_mask: "title,author.givenName",
      book: { name: "shelves/1/books/2" },
    });
    const given = await send(`PATCH ${BOOK}?update_mask=print_time,author`, { body });
    expect(given.json.asked.update_mask).toBe("printTime,author");
  });

  test("conditions hold for an etag of any shape", async () => {
    const { etag } = (await send(`GET ${BOOK}`)).headers;
    const statusOf = async (line: string, headers: object) =>
      (await send(line, { headers, body: line.startsWith("GET") ? undefined : {} })).status;
    for (const [line, headers, status] of [
      [`GET ${BOOK}`, { "if-none-match": `W/${etag}` }, 304],
      [`GET ${BOOK}`, { "if-match": etag }, 200],
      [`GET ${BOOK}`, { "if-match": '"old"' }, 412],
      [`PATCH ${BOOK}`, { "if-match": `W/${etag}` }, 200],
      [`PATCH ${BOOK}`, { "if-match": '"old"' }, 412],
      [`PATCH ${BOOK}`, { "if-match": "" }, 412],
      [`PATCH ${BOOK}`, { "if-none-match": "*" }, 412],
      [`PATCH ${BOOK}`, { "if-none-match": etag }, 412],
      [`PATCH ${BOOK}`, { "if-none-match": '"old"' }, 200],
      ["PATCH /v1/shelves/1/books/gone", { "if-none-match": "*" }, 200],
      ["POST /v1/orders/7:cancel", { "if-match": '"any"' }, 412],
    ] as const) {
      expect(await statusOf(line, headers), JSON.stringify([line, headers])).toBe(status);
    }
  });

  test("each of gRPC's codes has the status that code.proto gives it", async () => {
    const statuses = [
      499, 500, 400, 504, 404, 409, 403, 429, 400, 409, 400, 501, 500, 503, 500, 401,
    ];
    for (const [index, code] of errorCodes.entries()) {
      const own = await send(`POST /v1/fail/${code}`);
      expect([own.status, own.json.reason, own.json.message]).toEqual([
        statuses[index],
        "WHY",
        "in words",
      ]);
      const connect = await send(`POST /v1/fail/${code}`, { body: { tags: ["connect"] } });
      expect([connect.status, connect.json.reason, connect.json.message]).toEqual([
        statuses[index],
        code.toUpperCase(),
        statuses[index] === 500 ? "internal server error" : "in words",
      ]);
    }
  });

  test("a stream is Server-Sent Events, whether it fails, is empty or stays quiet", async () => {
    const open = (query: string) =>
      fetch(`${lab.urls[port]}/v1/ticks${query}`, {
        headers: { ...lab.auth, "last-event-id": "t" },
      });
    expect(await (await open("")).text()).toMatch(
      /^id: t1\ndata: {"resume_token":"t1"}\n\ndata: {"resume_token":"two\\nlines"}\n\nevent: error\ndata: .*"OVER".*\n\n$/,
    );
    const [empty, quiet] = [await open("?name=empty"), await open("?name=quiet")];
    expect([empty.status, quiet.status]).toEqual([200, 200]);
    await Promise.all([empty.text(), quiet.body.cancel()]);
    expect(await send("HEAD /v1/ticks")).toMatchObject({ status: 200, text: "" });
  });

  test("OpenAPI has the routes' own words and examples, and Redocly finds no error", async () => {
    const { json, text } = await send("GET /openapi.json");
    const config = await createConfig({ extends: ["recommended"] });
    const problems = await lintFromString({ source: text, config });
    expect(problems.filter(({ severity }) => severity === "error")).toEqual([]);

    const { requestBody } = json.paths["/v1/shelves/{shelves_id}/books"].post;
    expect(requestBody.content["application/json"]).toMatchObject({
      schema: { required: ["title"] },
      example: { title: "Emma's", print_time: "2027-01-01T00:00:00Z" },
    });
    expect(json.paths["/v1/orders/{name}:cancel"].post.responses[409].description).toBe(
      "It has been sent.",
    );
    expect(text).not.toMatch(/username|Hidden/);
  });
});

test("a method without a scope needs its package's", async () => {
  const authorization = `Bearer ${await createKey(lab.databaseUrl, { scopes: ["lab:read"] })}`;
  const send = (method: string, path: string) =>
    lab.send("gateway", path, { method, headers: { authorization } });
  expect((await send("GET", "/v1/orders/7")).status).toBe(200);
  expect((await send("POST", "/v1/orders/7:cancel")).json.message).toContain(
    "lacks the scope lab:write",
  );
});

const unservable = [
  [rpc("Bad", 'get: "v1"'), /does not start with \//],
  [rpc("Bad", 'get: "/{nope}"'), /nope, which is no field/],
  [rpc("Bad", 'get: "/{tags}"'), /cannot hold a list/],
  [rpc("Bad", 'get: "/{name=**}/x/**"'), /\*\* twice/],
  [rpc("Bad", 'get: "/x" body: "*"'), /GET has no body/],
  [rpc("Bad", 'post: "/x" body: "book.author"'), /its body names/],
  [rpc("Bad", 'get: "/x" response_body: "nope"'), /its response_body names/],
  [rpc("Bad", 'get: "/x"', "option (twotier.v1.rest) = { status: 302 };"), /status takes/],
  [rpc("Bad", 'get: "/x"', 'option (twotier.v1.rest) = { scope: "a b" };'), /scope takes/],
  [rpc("Bad", 'get: "/x"').replace("Asked", "google.protobuf.Timestamp"), /needs the body "\*"/],
  [rpc("Good", 'get: "/x/{name}"') + rpc("Bad", 'get: "/x/{book.name}/"'), /collides with .*Good/],
  [rpc("Bad", 'get: "/healthz"'), /collides with twotier/],
] as const;
const unservables = compileProto(
  TYPES + unservable.map(([methods], index) => `service S${index} { ${methods} }`).join("\n"),
);

test.each(unservable.map(([methods, problem], index) => [methods, problem, index]))(
  "%s stops the start with a line that names the method",
  async (_methods, problem, index) => {
    const service = unservables.getService(`lab.v1.S${index}`);
    const definition = defineService({
      name: "lab",
      service,
      create: () => ({ good() {}, bad() {} }),
    });
    const error = await startApp(definition).catch((thrown) => thrown);
    expect(error).toBeInstanceOf(StartupError);
    expect(error.message).toMatch(new RegExp(`^lab.v1.S${index}/Bad .*$`));
    expect(error.message).toMatch(problem);
  },
);
