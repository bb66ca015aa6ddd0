import { cpSync, readFileSync, rmSync } from "node:fs";
import { delimiter, join } from "node:path";
import { createFileRegistry, fromBinary } from "@bufbuild/protobuf";
import { FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { defineService, invalidInput } from "../../src/kit/index.js";
import { CHECKOUT, run, shellEnv, start } from "../support/commands.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, ask2, eventsOf } from "../support/http.js";
import { freePort, scratchFolder, startProcess } from "../support/process.js";
import { createKey, startApp } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

const go = findTool("go");
const ECHOED_HEADER = "x-grpc-test-echo-initial";
const ECHOED_TRAILER = "x-grpc-test-echo-trailing-bin";
const ECHOING = {
  FORWARD_HEADERS: `${ECHOED_HEADER},${ECHOED_TRAILER}`,
  RETURN_HEADERS: `${ECHOED_HEADER},${ECHOED_TRAILER}`,
  INTERNAL_CIDRS: "127.0.0.1/32",
};

/** Builds go-backend/ offline, from Debian's packages. */
async function build(folder: string) {
  const cwd = join(folder, "src/backend");
  cpSync(join(CHECKOUT, "test/interop/go-backend"), cwd, { recursive: true });
  cpSync(join(CHECKOUT, "proto/google"), join(cwd, "google"), { recursive: true });
  const GOPATH = [folder, "/usr/share/gocode"].join(delimiter);
  const options = { cwd, env: { ...shellEnv, GO111MODULE: "off", CGO_ENABLED: "0", GOPATH } };
  const goBuild = (name: string, from: string) =>
    run(go, ["build", "-trimpath", "-o", join(folder, name), from], options);

  await goBuild("generator", "github.com/golang/protobuf/protoc-gen-go");
  const opt = ["plugins=grpc", "paths=source_relative"];
  const plugins = [{ local: join(folder, "generator"), out: ".", opt }];
  const template = JSON.stringify({ version: "v2", plugins });
  const buf = join(CHECKOUT, "node_modules/.bin/buf");
  await run(buf, ["generate", "--template", template, "--path", "shelf.proto"], options);
  await run(buf, ["build", "--path", "shelf.proto", "-o", join(folder, "shelf.binpb")], options);
  await goBuild("backend", ".");
  return join(folder, "backend");
}

describe.skipIf(go === undefined)("a back end on grpc-go, known by reflection alone", () => {
  let scratch: string;
  let database: TestDatabase;
  let backend: ReturnType<typeof start>;
  let gateway: Awaited<ReturnType<typeof startProcess>>;
  let headers: Record<string, string>;
  const get = (path: string) => ask(gateway.url, path, { headers });

  beforeAll(async () => {
    scratch = scratchFolder();
    database = await createTestDatabase();
    headers = { authorization: `Bearer ${await createKey(database.url)}` };
    const address = `127.0.0.1:${await freePort()}`;
    backend = start(await build(scratch), [address]);
    gateway = await startProcess("gateway", {
      DATABASE_URL: database.url,
      BACKEND_URLS: `http://${address}`,
      ...ECHOING,
    });
    await eventually(async () => (await get("/v1/books/a")).status === 200);
  }, 300_000);

  afterAll(async () => {
    await Promise.all([gateway?.stop(), backend?.stop()]);
    await database.drop();
    rmSync(scratch, { recursive: true });
  });

  test("has its routes, in OpenAPI too", async () => {
    expect((await get("/v1/books/a?pages=9007199254740993")).json).toEqual({
      name: "books/a",
      pages: "9007199254740993",
      print_time: "1970-01-01T00:00:01Z",
      sequels: [],
    });
    expect((await get("/openapi.json")).json.paths["/v1/pages"].get.security).toEqual([
      { bearer: ["shelf:read"] },
    ]);
  });

  test("has its errors in our shape", async () => {
    expect(await get("/v1/books/odd")).toMatchObject({
      status: 400,
      json: { message: "100% étrange", details: [{ field: "name", message: "is odd" }] },
    });
    expect((await get("/v1/pages?pause_ms=-1")).json.message).toBe("no such pause");
    const broken = await get("/v1/books/broken");
    expect([broken.status, broken.text.includes("secret")]).toEqual([500, false]);
    await expect.poll(() => gateway.output.stdout).toContain("SELECT secret");
  });

  // By default grpc-go hangs up at a client's fourth ping, which would have come within the pause.
  test("has its stream as events, through a long silence, up to its error", async () => {
    const events = [];
    const response = await fetch(`${gateway.url}/v1/pages?pause_ms=11000`, { headers });
    for await (const event of eventsOf(response)) events.push(event);
    expect(events).toMatchObject([
      { data: { name: "one" } },
      { data: { name: "two" } },
      { event: "error", data: { reason: "ABORTED", message: "the rest is torn out" } },
    ]);
  });

  test.for(["grpc", "grpcweb", "connect"])("is called over %s by reflection", async (protocol) => {
    const method = `${gateway.url}/shelf.v1.ShelfService/GetBook`;
    const args = ["--protocol", protocol, "--http2-prior-knowledge", "-d", '{"name":"x"}', method];
    const { stdout } = await run(join(CHECKOUT, "node_modules/.bin/buf"), ["curl", ...args]);
    expect(JSON.parse(stdout)).toEqual({ name: "x", printTime: "1970-01-01T00:00:01Z" });
  });

  test("passes gRPC's custom_metadata case through the gateway, and so does a service on the kit", async () => {
    const set = fromBinary(FileDescriptorSetSchema, readFileSync(join(scratch, "shelf.binpb")));
    const service = createFileRegistry(set).getService("shelf.v1.ShelfService");
    function create({ use }) {
      use(({ headers, context }, next) => {
        context.setReplyHeader(ECHOED_HEADER, headers[ECHOED_HEADER]);
        context.setReplyTrailer(ECHOED_TRAILER, headers[ECHOED_TRAILER]);
        return next();
      });
      const copyBook = (book) => (book.name === "" ? Promise.reject(invalidInput()) : book);
      return { copyBook, getBook: copyBook, readBook: () => [], swapBooks: (books) => books };
    }
    const kit = await startApp(defineService({ name: "shelf", service, create }));
    onTestFinished(kit.stop);
    const env = { ...ECHOING, DATABASE_URL: database.url, SHELF_SERVICE_URL: kit.url };
    const beforeKit = await startApp([{ service }], env);
    onTestFinished(beforeKit.stop);

    const echoed = "[test_initial_metadata_value] [ababab00]";
    for (const { url } of [gateway, kit, beforeKit]) {
      const { stdout } = await run(join(scratch, "backend"), ["client", new URL(url).host]);
      expect(stdout).toBe(
        `OK 271828 ${echoed}\nInvalidArgument 0 ${echoed}\nOK 271828 ${echoed}\n`,
      );
    }
    const sent = { [ECHOED_HEADER]: "a", [ECHOED_TRAILER]: "q6ur" };
    const reply = await ask(gateway.url, "/v1/copies/a", { headers: { ...headers, ...sent } });
    expect(reply.headers).toMatchObject(sent);
  });

  test("loses no other call to an error that is too long to read", async () => {
    const streams = [];
    for (let n = 0; n < 8; n++)
      streams.push(await fetch(`${gateway.url}/v1/pages?pause_ms=2000`, { headers }));
    for (let n = 0; n < 3; n++) expect((await get("/v1/books/wordy")).status).toBe(503);
    expect((await get("/v1/books/a")).status).toBe(200);
    for (const stream of streams) expect(await stream.text()).toContain('"two"');
  });

  test("is not blamed for a deadline that its handler ignores, or a malformed one", async () => {
    const body = Buffer.concat([Buffer.from([0, 0, 0, 0, 12, 10, 10]), Buffer.from("books/slow")]);
    const slow = (timeout = "100m") =>
      ask2(gateway.url, "/shelf.v1.ShelfService/GetBook", {
        body,
        headers: { "content-type": "application/grpc", "grpc-timeout": timeout },
      });
    for (const reply of await Promise.all(Array.from({ length: 6 }, slow)))
      expect({ ...reply.headers, ...reply.trailers }["grpc-status"]).toBe("4");
    for (let n = 0; n < 6; n++) expect((await slow("soon")).headers["grpc-status"]).not.toBe("0");
    expect((await get("/metrics")).text).toMatch(/^twotier_breaker_open.*shelf.* 0$/m);
  });
});
