import http2 from "node:http2";
import { setTimeout as sleep } from "node:timers/promises";
import { create, createFileRegistry, fromBinary, getOption, toBinary } from "@bufbuild/protobuf";
import { BinaryWriter, WireType } from "@bufbuild/protobuf/wire";
import { anyPack, anyUnpack, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code, ConnectError, createClient } from "@connectrpc/connect";
import { encodeEnvelope } from "@connectrpc/connect/protocol";
import * as node from "@connectrpc/connect-node";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ErrorInfoSchema } from "../../../src/gen/google/rpc/error_details_pb.js";
import { ServerReflection } from "../../../src/gen/grpc/reflection/v1/reflection_pb.js";
import { DomainError, defineService } from "../../../src/kit/index.js";
import { ask, ask2 } from "../../support/http.js";
import { compileProto } from "../../support/protos.js";
import { startApp } from "../../support/services.js";
import { eventually } from "../../support/wait.js";

const types = compileProto(`
  service Lab {
    rpc One(Note) returns (Note) { option (google.api.http) = { get: "/api/v1/notes/{text}" }; }
    rpc Upload(stream Note) returns (Note);
    rpc Download(Note) returns (stream Note);
    rpc Chat(stream Note) returns (stream Note);
  }
  message Note {
    enum Mood { MOOD_UNSPECIFIED = 0; MOOD_GLAD = 1; }
    string text = 1;
    Note child = 2;
    google.protobuf.Any any = 3;
    map<string, Note> named = 4;
    repeated Note list = 5;
    oneof choice { Note picked = 6; }
  }`);
const service = types.getService("lab.v1.Lab");
const Note = types.getMessage("lab.v1.Note");

const metadata = { "x-retry-region": "eu", "x-blob-bin": "AAEC" };
const failures = {
  refuse: () =>
    new ConnectError("naïve 100% \ud800", Code.FailedPrecondition, metadata, [
      { desc: Note, value: { text: "detail" } },
    ]),
  // What a handler throws when it lets another server's error through.
  relayed: () =>
    new ConnectError("far away", Code.DataLoss, {
      ...metadata,
      "content-type": "text/html",
      "content-length": "1",
      connection: "close",
      "grpc-status-details-bin": "CAU",
      "x-request-id": "theirs",
    }),
  "bad detail": () =>
    new ConnectError("x", Code.Aborted, {}, [
      { desc: Note, value: { child: { any: { value: 1 } } } },
    ]),
  bug: () => new Error("secret"),
  // Errors often quote what the client sent.
  "long message": () => new DomainError("not_found", "NO", `no ${"é".repeat(30_000)}`),
  "long problem": () =>
    new DomainError("not_found", "NO", "no", {
      details: [{ field: "é".repeat(30_000), message: "é".repeat(30_000) }],
    }),
  "long foreign message": () => new ConnectError(`no ${"é".repeat(30_000)}`, Code.NotFound),
  "long detail": () =>
    new ConnectError("no", Code.NotFound, {}, [
      { desc: Note, value: { text: "x".repeat(100_000) } },
      { desc: ErrorInfoSchema, value: { reason: "NO" } },
    ]),
};

let runs = 0;
const ended: string[] = [];
async function answer(note, context) {
  runs++;
  const [kind, reason] = note.text.split(":");
  if (failures[kind]) throw failures[kind]();
  if (kind === "foreign")
    throw new ConnectError("no", Code.NotFound, {}, [{ desc: ErrorInfoSchema, value: { reason } }]);
  if (kind === "own") throw new DomainError("not_found", reason, "no");
  if (kind === "hang") await sleep(60_000, undefined, { signal: context.signal });
  if (kind === "bad reply") return { any: { value: 1, typeUrl: "x/none" } };
  if (kind !== "partial") return note;
  const leaf = { child: { text: "leaf" } };
  return { named: { a: leaf }, list: [leaf], choice: { case: "picked", value: leaf } };
}
const definition = defineService({
  name: "lab",
  service,
  create: () => ({
    one: answer,
    async upload(notes, context) {
      const texts = [];
      for await (const note of notes) texts.push((await answer(note, context)).text);
      ended.push(texts.join());
      return { text: texts.join() };
    },
    async *download(note, context) {
      try {
        yield { text: "first" };
        while (note.text === "endless") yield await sleep(5, {});
        yield await answer(note, context);
      } finally {
        ended.push(context.requestId);
      }
    },
    async *chat(notes, context) {
      for await (const note of notes) yield await answer(note, context);
    },
  }),
});

let app: Awaited<ReturnType<typeof startApp>>;
beforeAll(async () => {
  app = await startApp(definition);
});
afterAll(() => app.stop());

async function* streamOf(...texts: string[]) {
  for (const text of texts) yield { text };
}
async function outcomeOf(call) {
  const texts = [];
  try {
    for await (const { text } of call instanceof Promise ? [await call] : call) texts.push(text);
    return { texts };
  } catch (error) {
    return { texts, error };
  }
}
const lineOf = (id: string) => eventually(() => app.logs.find((l) => l.request_id === id) ?? false);

const json = { useBinaryFormat: false, jsonOptions: { registry: types } };
// A compressed call takes Connect's handler, and a plain one the direct path.
const gzip = { sendCompression: node.compressionGzip, compressMinBytes: 0 };
const transports = {
  Connect: [node.createConnectTransport, {}],
  "Connect JSON": [node.createConnectTransport, json],
  "Connect JSON with gzip": [node.createConnectTransport, { ...json, ...gzip }],
  gRPC: [node.createGrpcTransport, {}],
  "gRPC with gzip": [node.createGrpcTransport, gzip],
  "gRPC-Web": [node.createGrpcWebTransport, {}],
};
const transportOf = (name: string, baseUrl = app.url) =>
  transports[name][0]({ baseUrl, httpVersion: "2", ...transports[name][1] });

describe.each(Object.keys(transports))("over %s", (name) => {
  let client: ReturnType<typeof createClient>;
  beforeAll(() => {
    client = createClient(service, transportOf(name));
  });
  const everyKind = (text: string, options = {}) =>
    Promise.all([
      outcomeOf(client.one({ text }, options)),
      outcomeOf(client.upload(streamOf("first", text), options)),
      outcomeOf(client.download({ text }, options)),
      outcomeOf(client.chat(streamOf("first", text), options)),
    ]);

  test("all four kinds of method answer", async () => {
    expect(await everyKind("b")).toEqual(
      [["b"], ["first,b"], ["first", "b"], ["first", "b"]].map((texts) => ({ texts })),
    );
    expect((await client.upload(streamOf())).text).toBe("");
  });

  test("a ConnectError arrives whole, also in the middle of a stream", async () => {
    const outcomes = await everyKind("refuse");
    expect(outcomes.map(({ texts }) => texts)).toEqual([[], [], ["first"], ["first"]]);
    for (const { error } of outcomes) {
      expect(error).toMatchObject({ code: Code.FailedPrecondition, rawMessage: "naïve 100% �" });
      expect(error.findDetails(Note)).toMatchObject([{ text: "detail" }]);
      expect(Object.fromEntries(error.metadata)).toMatchObject(metadata);
    }
  });

  test("another server's error passes without that server's own headers", async () => {
    for (const { error } of await everyKind("relayed")) {
      expect(error).toMatchObject({ code: Code.DataLoss, rawMessage: "far away" });
      expect(Object.fromEntries(error.metadata)).toMatchObject(metadata);
      expect(error.metadata.get("x-request-id") ?? "").not.toContain("theirs");
    }
  });

  test.each(["bug", "bad detail"])("a %s is internal, without its text", async (text) => {
    for (const { error } of await everyKind(text))
      expect(error).toMatchObject({ code: Code.Internal, rawMessage: "internal server error" });
  });

  test.each(["long message", "long problem", "long foreign message", "long detail"])(
    "an error with a %s keeps its code, within the 8 KiB of headers that clients take",
    async (text) => {
      for (const { error } of await everyKind(text)) {
        expect(error).toMatchObject({
          code: Code.NotFound,
          rawMessage: expect.stringMatching(/^no/),
        });
        if (!text.includes("foreign"))
          expect(error.findDetails(ErrorInfoSchema)).toMatchObject([{ reason: "NO" }]);
        expect([...error.metadata].join().length).toBeLessThan(8192);
      }
    },
  );

  test("the log line shows the outcome", async () => {
    const logged = async (method: string, text: string) => {
      const id = crypto.randomUUID();
      await outcomeOf(client[method]({ text }, { headers: { "x-request-id": id } }));
      return lineOf(id);
    };
    for (const method of ["one", "download"]) {
      expect(await logged(method, "own:GONE")).toMatchObject({
        status: 404,
        code: "not_found",
        reason: "GONE",
      });
      expect(await logged(method, "bad reply")).toMatchObject({ level: "error", status: 500 });
      expect(await logged(method, "x".repeat(2 ** 20))).toMatchObject({
        code: "resource_exhausted",
        reason: "BODY_TOO_LARGE",
      });
      expect(await logged(method, "fine")).not.toHaveProperty("code");
    }
  });

  test("a reply may be partial at any depth, and may hold an Any", async () => {
    const leaf = { text: "", child: { text: "leaf" } };
    expect(await client.one({ text: "partial" })).toMatchObject({
      named: { a: leaf },
      list: [leaf],
      choice: { value: leaf },
    });
    const { any } = await client.one({ any: anyPack(Note, create(Note, { text: "inside" })) });
    expect(anyUnpack(any, Note).text).toBe("inside");
  });

  test("a message nested too deep is invalid, on every kind of method", async () => {
    const nested = (depth: number) => (depth === 1 ? {} : { child: nested(depth - 1) });
    async function* deep() {
      yield nested(101);
    }
    expect((await outcomeOf(client.one(nested(100)))).error).toBeUndefined();
    for (const method of service.methods) {
      const request = /client|bidi/.test(method.methodKind) ? deep() : nested(101);
      expect((await outcomeOf(client[method.localName](request))).error).toMatchObject({
        code: Code.InvalidArgument,
        rawMessage: "the message is nested over 100 levels deep",
      });
    }
  });

  test("a deadline ends work that waits on the signal, and is no bug", async () => {
    const headers = /gRPC/.test(name) ? { "grpc-timeout": "50m" } : { "connect-timeout-ms": "50" };
    for (const { error } of await everyKind("hang", { headers }))
      expect(error.code).toBe(Code.DeadlineExceeded);
  });

  test("a client that leaves ends its download", async () => {
    const id = crypto.randomUUID();
    const leave = new AbortController();
    const options = { headers: { "x-request-id": id }, signal: leave.signal };
    await client.download({ text: "endless" }, options)[Symbol.asyncIterator]().next();
    leave.abort();
    await eventually(() => ended.includes(id));
  });
});

test.each(["stream", "session"])(
  "an upload whose %s is cut is not taken for whole",
  async (what) => {
    const session = http2.connect(app.url).on("error", () => {});
    const headers = { "content-type": "application/grpc", "x-request-id": what };
    const stream = session.request({
      ":method": "POST",
      ":path": "/lab.v1.Lab/Upload",
      ...headers,
    });
    const before = runs;
    stream
      .on("error", () => {})
      .write(encodeEnvelope(0, toBinary(Note, create(Note, { text: what }))));
    await eventually(() => runs > before);
    (what === "stream" ? stream : session).destroy(new Error("gave up"));
    expect(await lineOf(what)).toMatchObject({ code: "canceled" });
    expect(ended).not.toContain(what);
    session.destroy();
  },
);

const EMPTY_FRAME = Buffer.from(encodeEnvelope(0, new Uint8Array()));

test.each([
  ["One", "application/json", "{}"],
  ["One", "application/proto", ""],
  ["One", "application/json; charset=utf-8", "{}"],
  ["One", "application/grpc", EMPTY_FRAME],
  ["One", "application/grpc-web", EMPTY_FRAME],
  ["One", "application/grpc-web-text", EMPTY_FRAME.toString("base64")],
  ["Upload", "application/connect+proto", EMPTY_FRAME],
  ["Chat", "application/grpc", EMPTY_FRAME],
])("%s in %s runs nothing when no time is left", async (method, type, body) => {
  const isGrpc = type.includes("grpc");
  const send = (timeout: string) =>
    ask2(app.url, `/lab.v1.Lab/${method}`, {
      body,
      headers: { "content-type": type, [isGrpc ? "grpc-timeout" : "connect-timeout-ms"]: timeout },
    });
  const before = runs;
  for (const timeout of isGrpc ? ["0m", "0H", "1n", "999u"] : ["0", "000"]) {
    const { headers, text } = await send(timeout);
    if (isGrpc) expect(headers["grpc-status"]).toBe("4");
    else expect(text).toContain('"deadline_exceeded"');
  }
  await send(isGrpc ? "-1m" : "-1");
  expect(runs).toBe(before);
  await send(isGrpc ? "1M" : "60000");
  expect(runs).toBe(before + 1);
});

test("a megabyte of nesting is invalid too", async () => {
  let binary = new Uint8Array();
  for (let n = 0; n < 3000; n++)
    binary = new BinaryWriter().tag(2, WireType.LengthDelimited).bytes(binary).finish();
  for (const [type, body] of [
    ["proto", binary],
    ["proto", Buffer.alloc(1_000_000, (15 << 3) | WireType.StartGroup)],
    ["json", `${'{"child":'.repeat(100_000)}{}${"}".repeat(100_000)}`],
    ["json", `{"list":${"[".repeat(500_000)}${"]".repeat(500_000)}}`],
  ]) {
    const headers = { "content-type": `application/${type}` };
    expect((await ask(app.url, "/lab.v1.Lab/One", { body, headers })).json.code).toBe(
      "invalid_argument",
    );
  }
});

test("an unknown method is 404 in Connect, and unimplemented to every client", async () => {
  const send = (headers: object) => ask2(app.url, "/lab.v1.Lab/None", { body: "{}", headers });
  for (const headers of [
    { "content-type": "application/json", "connect-protocol-version": "1" },
    { "content-type": "application/connect+json" },
  ])
    expect(await send(headers)).toMatchObject({ status: 404, json: { code: "unimplemented" } });
  expect((await send({ "content-type": "application/json" })).status).toBe(404);
  for (const name of Object.keys(transports)) {
    const client = createClient(service, transportOf(name, `${app.url}/other`));
    for (const method of [client.one, client.download])
      expect((await outcomeOf(method({}))).error.code).toBe(Code.Unimplemented);
  }
});

test("a shutdown fails an open upload", async () => {
  const own = await startApp(definition);
  const before = runs;
  async function* half() {
    yield { text: "cut short" };
    await new Promise(() => {});
  }
  const upload = outcomeOf(createClient(service, transportOf("gRPC", own.url)).upload(half()));
  await eventually(() => runs > before);
  await own.stop();
  expect((await upload).error.code).toBe(Code.Unavailable);
  expect(ended).not.toContain("cut short");
});

test("reasons that never repeat make a bounded number of series, and every request counts", async () => {
  for (let n = 0; n < 100; n++) await ask(app.url, `/api/v1/notes/foreign:ORDER_${n}`);
  await ask(app.url, "/api/v1/notes/own:OURS");
  const counts = await eventually(async () => {
    const { text } = await ask(app.url, "/metrics");
    const series = text.matchAll(/_total{route="\/api\/v1\/notes.*reason="(\w+)"} (\d+)/g);
    return text.includes("OURS") && Object.fromEntries([...series].map(([, a, b]) => [a, +b]));
  });
  expect(Object.keys(counts)).toHaveLength(34);
  expect(counts).toMatchObject({ ORDER_31: 1, NOT_FOUND: 68, OURS: 1 });
});

describe("reflection", () => {
  async function reflect(question: string, value: unknown) {
    async function* one() {
      yield { messageRequest: { case: question, value } };
    }
    const client = createClient(ServerReflection, transportOf("gRPC"));
    const answers = [];
    for await (const reply of client.serverReflectionInfo(one())) answers.push(reply);
    const answer = answers[0].messageResponse.value;
    const decode = (bytes) => fromBinary(FileDescriptorProtoSchema, bytes);
    return { ...answer, files: answer.fileDescriptorProto?.map(decode) };
  }

  test("gives a service with all its imports, from which google.api.http can be read", async () => {
    const { files } = await reflect("fileContainingSymbol", "lab.v1.Lab");
    const found = createFileRegistry(files[0], (name) => files.find((file) => file.name === name));
    const { one } = found.getService("lab.v1.Lab").method;
    expect(getOption(one, found.getExtension("google.api.http")).pattern).toEqual({
      case: "get",
      value: "/api/v1/notes/{text}",
    });
  });

  test.each([
    ["lab.v1.Lab.Chat", "lab.proto"],
    ["lab.v1.Note.picked", "lab.proto"],
    ["lab.v1.Note.choice", "lab.proto"],
    ["lab.v1.Note.NamedEntry", "lab.proto"],
    ["lab.v1.Note.MOOD_GLAD", "lab.proto"],
    ["lab.v1.Note.Mood.MOOD_GLAD", "lab.proto"],
    ["google.api.OUTPUT_ONLY", "google/api/field_behavior.proto"],
    ["google.api.http", "google/api/annotations.proto"],
    ["google.api.HttpRule", "google/api/http.proto"],
    ["google.protobuf.MethodOptions", "google/protobuf/descriptor.proto"],
    ["lab.v1.Note.none", undefined],
  ])("finds %s in %s", async (symbol, name) => {
    expect((await reflect("fileContainingSymbol", symbol)).files?.[0].name).toBe(name);
    if (name) expect((await reflect("fileByFilename", name)).files[0].name).toBe(name);
  });

  test("finds extensions by what they extend", async () => {
    const containingType = "google.protobuf.MethodOptions";
    const { extensionNumber } = await reflect("allExtensionNumbersOfType", containingType);
    expect(extensionNumber).toContain(72295728);
    const fileOf = (extensionNumber: number) =>
      reflect("fileContainingExtension", { containingType, extensionNumber });
    expect((await fileOf(72295728)).files[0].name).toBe("google/api/annotations.proto");
    expect((await fileOf(1001)).errorCode).toBe(Code.NotFound);
  });
});
