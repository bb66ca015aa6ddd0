import { execFile } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";
import { promisify } from "node:util";
import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { ask } from "../support/http.js";
import { type Stack, startStack } from "../support/services.js";

const resolve = createRequire(import.meta.url).resolve;
let stack: Stack;
let ada: { id: string };
beforeAll(async () => {
  stack = await startStack();
  ada = (
    await ask(stack.user.url, "/api/v1/users", {
      body: { username: "ada", email: "ada@example.com" },
    })
  ).json;
});
afterAll(() => stack.stop());

const bufCurl = async (...args: string[]) =>
  (
    await promisify(execFile)(process.execPath, [
      resolve("@bufbuild/buf/bin/buf"),
      "curl",
      "--http2-prior-knowledge",
      ...args,
    ])
  ).stdout;

function grpcClient(url: string, proto: string, service: string, options = {}) {
  const Client = grpc.makeClientConstructor(
    loadSync(proto, { includeDirs: [".", "proto"], keepCase: true })[
      service
    ] as grpc.ServiceDefinition,
    service,
  );
  const client = new Client(new URL(url).host, grpc.credentials.createInsecure(), options);
  return {
    client,
    call: (method: string, request: object) => promisify(client[method].bind(client))(request),
  };
}

describe.each(["user", "gateway"] as const)("on the %s port", (app) => {
  test.each([
    ["grpc", "grpc-v1"],
    ["grpc", "grpc-v1alpha"],
    ["connect", "grpc-v1"],
    ["grpcweb", "grpc-v1"],
  ])("buf curl calls over %s with %s reflection alone", async (protocol, version) => {
    const output = await bufCurl(
      "--protocol",
      protocol,
      "--reflect-protocol",
      version,
      "-d",
      `{"id":"${ada.id}"}`,
      `${stack[app].url}/user.v1.UserService/GetUser`,
    );
    expect(JSON.parse(output).user).toMatchObject({ id: ada.id, username: "ada" });
  });

  test("buf curl lists the methods", async () => {
    expect(await bufCurl("--list-methods", stack[app].url)).toContain(
      "user.v1.UserService/WatchUsers",
    );
  });

  test.each([0, 2])(
    "grpc-js calls, streams and gets errors (compression %i)",
    async (algorithm) => {
      const { client, call } = grpcClient(
        stack[app].url,
        "proto/user/v1/user.proto",
        "user.v1.UserService",
        { "grpc.default_compression_algorithm": algorithm },
      );
      expect((await call("GetUser", ada)).user).toMatchObject({
        id: ada.id,
        email: "ada@example.com",
      });
      const missing = await call("GetUser", { id: "usr_404" }).catch(
        (error: grpc.ServiceError) => error,
      );
      expect(missing).toMatchObject({ code: grpc.status.NOT_FOUND, details: "user not found" });
      expect(missing.metadata.get("grpc-status-details-bin")[0].toString()).toContain(
        "USER_NOT_FOUND",
      );
      await expect(call("CreateUser", { username: "x".repeat(2 ** 21) })).rejects.toMatchObject({
        code: grpc.status.RESOURCE_EXHAUSTED,
      });

      const stream = client.WatchUsers({}, { deadline: Date.now() + 1000 });
      const ended = once(stream, "error");
      expect((await once(stream, "data"))[0].resume_token).toBeTruthy();
      expect((await ended)[0].code).toBe(grpc.status.DEADLINE_EXCEEDED);
      client.close();
    },
  );
});

test("grpc-js calls the caller", async () => {
  const { client, call } = grpcClient(
    stack.caller.url,
    "proto/caller/v1/caller.proto",
    "caller.v1.CallerService",
  );
  expect(await call("CallExternal", { url: `${stack.user.url}/health` })).toMatchObject({
    status_code: 200,
    body_length: 2,
  });
  client.close();
});

test("the standard health service answers", async () => {
  const { client, call } = grpcClient(
    stack.user.url,
    resolve("grpc-health-check/proto/health/v1/health.proto"),
    "grpc.health.v1.Health",
  );
  for (const service of ["", "user.v1.UserService"])
    expect(await call("Check", { service })).toEqual({ status: 1 });
  await expect(call("Check", { service: "other" })).rejects.toMatchObject({
    code: grpc.status.NOT_FOUND,
  });
  expect(Object.keys((await call("List", {})).statuses)).toContain("user.v1.UserService");
  const watch = client.Watch({}).on("error", () => {});
  expect((await once(watch, "data"))[0]).toEqual({ status: 1 });
  watch.cancel();
  client.close();
});
