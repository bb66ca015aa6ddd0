import { once } from "node:events";
import http from "node:http";
import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { gzipSync } from "node:zlib";
import { Code, ConnectError } from "@connectrpc/connect";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import * as details from "../../../src/gen/google/rpc/error_details_pb.js";
import { GetUserRequestSchema } from "../../../src/gen/user/v1/user_pb.js";
import { DomainError } from "../../../src/kit/index.js";
import { eventsOf } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { eventually } from "../../support/wait.js";
import { runLab } from "./lab.js";

const rpc = (signature: string, rule: string) =>
  `rpc ${signature} { option (google.api.http) = { ${rule} }; }`;
const protos = compileProto(`
  import "google/api/httpbody.proto";
  message Note { string room = 1; string note_text = 2; int64 big_count = 3 [json_name = "co\\"unt"]; }
  message Notes { repeated Note all_notes = 1; }
  message File { string name = 1; google.api.HttpBody content = 2; }
  message Place { string parent = 1; string collection = 2; string method = 3; }
  service LabService {
    ${rpc("Gather(stream Note) returns (Notes)", 'post: "/v1/{room}/gather" body: "*" additional_bindings { get: "/v1/{room}/gather" }')}
    ${rpc("Chat(stream Note) returns (stream Note)", 'post: "/v1/chat" body: "*"')}
    ${rpc("Echo(google.api.HttpBody) returns (google.api.HttpBody)", 'post: "/v1/echo" body: "*"')}
    ${rpc("Put(File) returns (File)", 'put: "/v1/files/{name}" body: "content" additional_bindings { post: "/v1/files/{name}" body: "content" response_body: "content" }')}
    ${rpc("Upload(stream File) returns (File)", 'put: "/v1/uploads/{name}" body: "content"')}
    ${rpc("Download(File) returns (stream google.api.HttpBody)", 'get: "/v1/files/{name}"')}
    ${rpc("Fail(Note) returns (Note)", 'get: "/v1/fail/{room}"')}
    ${rpc("Document(Place) returns (Place)", 'get: "/v2/{parent=docs/*/**}"')}
    ${rpc("Collection(Place) returns (Place)", 'get: "/v2/{parent=docs/*/**}/{collection}"')}
    ${rpc("Summary(Place) returns (Place)", 'get: "/v2/{parent=docs/*/**}/summary"')}
    ${rpc("Session(Place) returns (Place)", 'get: "/v3/{parent=**/sessions/*}/{collection}:go"')}
  }`);
const service = protos.getService("lab.v1.LabService");

const gathered = { begun: 0, ended: 0, failed: 0 };
const placed = (method: string) => async (place) => ({ ...place, method });
const lab = runLab(
  service,
  () => ({
    async gather(notes) {
      const allNotes = [];
      try {
        for await (const note of notes) gathered.begun += allNotes.push(note) === 1 ? 1 : 0;
        gathered.ended += 1;
      } catch {
        gathered.failed += 1;
      }
      return { allNotes };
    },
    async *chat(notes) {
      yield* notes;
      await sleep(50);
      yield { noteText: "after the end" };
    },
    echo: async (body) => body,
    put: async (file) => file,
    async upload(parts) {
      const all = [];
      for await (const part of parts) all.push(part);
      const data = Buffer.concat(all.map(({ content }) => content.data));
      return { name: all[0].name, content: { contentType: all[0].content.contentType, data } };
    },
    async *download({ name }) {
      if (name === "missing") throw new DomainError("not_found", "NO_FILE", "no file");
      if (name === "empty") return;
      yield { contentType: "text/csv", data: Buffer.from("a,b\n") };
      yield { data: Buffer.from("1,2\n") };
      if (name === "broken") throw new DomainError("data_loss", "BROKEN", "broken");
    },
    async fail({ room }) {
      throw new ConnectError("in words", Code[room], undefined, [
        {
          desc: details.ErrorInfoSchema,
          value: { reason: "WHY", domain: "x.example", metadata: { a_b: "1" } },
        },
        { desc: details.ResourceInfoSchema, value: { resourceName: "r" } },
        { desc: details.DebugInfoSchema, value: { detail: "SELECT" } },
        { desc: protos.getMessage("lab.v1.Place"), value: { parent: "p" } },
        { desc: GetUserRequestSchema, value: { id: "u" } },
      ]);
    },
    document: placed("document"),
    collection: placed("collection"),
    summary: placed("summary"),
    session: placed("session"),
  }),
  { REST_JSON_NAMES: "camel" },
);

describe.each(["service", "gateway"])("at the %s", (port) => {
  const open = (path: string) =>
    http
      .request(`${lab.urls[port]}${path}`, { method: "POST", headers: lab.auth })
      .on("error", () => {});
  const gather = (body, headers = {}) => lab.send(port, "/v1/r/gather", { body, headers });
  const textsOf = ({ json }) => json.allNotes.map(({ noteText }) => noteText);
  const TWO = '{"note_text":"é}"}\n{"noteText":"\\"{"}\n';

  test("camel names are each field's json_name", async () => {
    const { json } = await gather('{"note_text":"a","big_count":9007199254740993}');
    expect(json).toEqual({
      allNotes: [{ room: "r", noteText: "a", 'co"unt': "9007199254740993" }],
    });
  });

  test.each([
    ["lines", TWO],
    ["CRLF and blank lines", `\r\n${TWO.replaceAll("\n", "\r\n\r\n")}`],
    ["no line breaks", TWO.replaceAll("\n", "")],
    ["indented messages", TWO.replaceAll('{"n', '{\n  "n')],
    ["a byte-order mark", `\ufeff${TWO}`],
    ["UTF-16", Buffer.from(`\ufeff${TWO}`, "utf16le")],
    ["gzip", gzipSync(TWO), { "content-encoding": "gzip" }],
  ])("a request stream is read with %s", async (_name, body, headers) => {
    expect(textsOf(await gather(body, headers))).toEqual(["é}", '"{']);
  });

  test("a request stream is the same however its bytes are split", async () => {
    const texts = fc.array(fc.string({ unit: fc.constantFrom(...'{}[]"\\\né😀a') }), {
      maxLength: 4,
    });
    await fc.assert(
      fc.asyncProperty(texts, fc.integer({ min: 1, max: 9 }), async (sent, size) => {
        const bytes = Buffer.from(sent.map((noteText) => JSON.stringify({ noteText })).join("\n"));
        const request = open("/v1/r/gather");
        for (let at = 0; at < bytes.length; at += size)
          request.write(bytes.subarray(at, at + size));
        const [response] = await once(request.end(), "response");
        const json = JSON.parse(`${Buffer.concat(await response.toArray())}`);
        expect(textsOf({ json })).toEqual(sent);
      }),
      { seed: 1, numRuns: 30 },
    );
  });

  test("a stream's route without a body sends one message", async () => {
    expect(textsOf(await lab.send(port, "/v1/r/gather?note_text=q"))).toEqual(["q"]);
  });

  test.each([
    ['{"nope":1}', 400, "invalid input in message 2"],
    ['{"note_text":"a"', 400, "invalid request body in message 2"],
    ["[{}]", 400, "invalid request body in message 2"],
    [`{"note_text":"${"a".repeat(2 ** 20)}"}`, 413, "the request body is over 1 MiB"],
  ])(
    "a bad message (%#) fails the call, even if the handler catches that",
    async (line, status, message) => {
      const before = { ...gathered };
      const request = open("/v1/r/gather");
      request.write("{}\n");
      await eventually(() => gathered.begun > before.begun);
      const [response] = await once(request.end(line), "response");
      const json = JSON.parse(`${Buffer.concat(await response.toArray())}`);
      expect([response.statusCode, json.message]).toEqual([status, message]);
      await eventually(() => gathered.failed > before.failed);
      expect(gathered.ended).toBe(before.ended);
    },
  );

  test("a stream that breaks off is not taken for a whole one", async () => {
    const before = { ...gathered };
    const request = open("/v1/r/gather");
    request.write("{}\n");
    await eventually(() => gathered.begun > before.begun);
    request.destroy();
    await eventually(() => gathered.failed > before.failed);
    expect(gathered.ended).toBe(before.ended);
  });

  test("a bidirectional stream answers as messages come, and outlasts the body", async () => {
    const request = open("/v1/chat");
    request.write("{}");
    const [response] = await once(request, "response");
    const events = eventsOf(new Response(response));
    const next = async () => (await events.next()).value?.data.noteText;
    expect(await next()).toBe("");
    request.end('{"note_text":"last"}');
    expect([await next(), await next(), await next()]).toEqual([
      "last",
      "after the end",
      undefined,
    ]);
  });

  test("a bad message after the first reply is an error event", async () => {
    const request = open("/v1/chat");
    request.write("{}");
    const [response] = await once(request, "response");
    request.end("{,}");
    expect(`${Buffer.concat(await response.toArray())}`).toMatch(
      /event: error\ndata: .*in message 2.*\n\n$/,
    );
  });

  const BYTES = Buffer.from(Array.from({ length: 200_000 }, (_, index) => index % 256));
  const png = { body: BYTES, headers: { "content-type": "image/png" } };

  test.each(["/v1/echo", "/v1/files/a"])(
    "an HttpBody is raw bytes both ways at %s",
    async (path) => {
      const { bytes, headers } = await lab.send(port, path, png);
      expect([bytes.equals(BYTES), headers["content-type"]]).toEqual([true, "image/png"]);
      expect((await lab.send(port, path, { body: "" })).headers["content-length"]).toBe("0");
    },
  );

  test.each(["/v1/files/a", "/v1/uploads/a"])(
    "an upload to %s keeps its name and type",
    async (path) => {
      for (const body of [BYTES, Buffer.alloc(0)]) {
        const { json } = await lab.send(port, path, { ...png, body, method: "PUT" });
        expect(json).toMatchObject({
          name: "a",
          content: { contentType: "image/png", data: body.toString("base64") },
        });
      }
    },
  );

  test.each([
    ["text/html; charset=utf-8", "text/html; charset=utf-8", "attachment"],
    ["image/svg+xml", "image/svg+xml", "attachment"],
    ["Application/X-JavaScript;charset=utf-8", "text/plain;charset=utf-8", undefined],
    ["text/plain;a=b, text/javascript", "application/octet-stream", undefined],
    ["é", "application/octet-stream", undefined],
  ])("bytes of the type %s are sent as %s", async (type, sent, disposition) => {
    const { headers } = await lab.send(port, "/v1/echo", {
      body: "x",
      headers: { "content-type": type },
    });
    expect([headers["content-type"], headers["content-disposition"]]).toEqual([sent, disposition]);
    expect(headers["content-security-policy"]).toMatch(/^sandbox;/);
  });

  test("a stream of HttpBody is one download", async () => {
    const get = (name: string, method = "GET") => lab.send(port, `/v1/files/${name}`, { method });
    expect(await get("a")).toMatchObject({
      text: "a,b\n1,2\n",
      headers: { "content-type": "text/csv" },
    });
    expect(await get("a", "HEAD")).toMatchObject({ status: 200, text: "" });
    expect(await get("empty")).toMatchObject({ status: 200, text: "" });
    expect((await get("missing")).json.reason).toBe("NO_FILE");
  });

  test("a download that fails halfway never looks complete", async () => {
    await expect(lab.send(port, "/v1/files/broken")).rejects.toThrow(/aborted|hang up/);
    const session = http2.connect(lab.urls[port]);
    const stream = session.request({ ":path": "/v1/files/broken", ...lab.auth });
    await expect(stream.toArray()).rejects.toThrow(/INTERNAL_ERROR/);
    session.destroy();
  });

  test.each([
    ["/v2/docs/users/ada", "document", "docs/users/ada", ""],
    ["/v2/docs/users/ada/posts", "collection", "docs/users/ada", "posts"],
    ["/v2/docs/users/ada/posts/1", "document", "docs/users/ada/posts/1", ""],
    ["/v2/docs/users/summary", "summary", "docs/users", ""],
    ["/v3/a/b%2Fc/sessions/1/x%2Fy:go", "session", "a/b%2Fc/sessions/1", "x/y"],
    ["/v3/sessions/1/x:go", "session", "sessions/1", "x"],
  ])("%s goes to the %s", async (path, method, parent, collection) => {
    expect((await lab.send(port, path)).json).toEqual({ method, parent, collection });
  });

  test("an error has its code, ErrorInfo and other details, but no DebugInfo", async () => {
    const { json } = await lab.send(port, "/v1/fail/FailedPrecondition");
    expect(json).toMatchObject({
      code: "failed_precondition",
      reason: "WHY",
      domain: "x.example",
      metadata: { a_b: "1" },
      details: [],
    });
    const typed = (name: string) => ({ "@type": `type.googleapis.com/${name}` });
    expect(json.other_details).toMatchObject([
      { ...typed("google.rpc.ResourceInfo"), resourceName: "r" },
      { ...typed("lab.v1.Place"), parent: "p" },
      {
        ...typed("user.v1.GetUserRequest"),
        ...(port === "gateway" ? { value: "CgF1" } : { id: "u" }),
      },
    ]);
  });

  test("a foreign 500 shows its code and reason, and nothing else of its own", async () => {
    expect((await lab.send(port, "/v1/fail/DataLoss")).json).toEqual({
      error: "Internal Server Error",
      message: "internal server error",
      reason: "WHY",
      code: "data_loss",
      request_id: expect.any(String),
      details: [],
    });
  });
});
