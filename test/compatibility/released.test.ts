import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterAll, beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { startUp, testFolder } from "../local/stack.js";
import { run } from "../support/commands.js";
import { createTestDatabase } from "../support/database.js";
import { type Ask, ask, eventsOf, startHttpServer } from "../support/http.js";
import { CLI, freePort } from "../support/process.js";
import { eventually } from "../support/wait.js";
import { buildReleased, releasedFolder, startService, VERSIONS } from "./released.js";

let target: Awaited<ReturnType<typeof startHttpServer>>;
beforeAll(async () => {
  target = await startHttpServer((request, response) =>
    response.writeHead(request.url === "/late" ? 418 : 200).end("hello"),
  );
});
afterAll(() => target.stop());

const bearer = (key: string) => ({ authorization: `Bearer ${key}` });
const makeKey = async (cli: string, env: object, name: string, ...flags: string[]) =>
  (
    await run(process.execPath, [cli, "keys", "create", "--name", name, ...flags], {
      env: { PATH: process.env.PATH, ...env },
    })
  ).stdout.trim();

async function firstEvents(gateway: string, key: string, token: string, count: number) {
  const headers = { ...bearer(key), "last-event-id": token };
  const events = [];
  for await (const event of eventsOf(await fetch(`${gateway}/api/v1/users/events`, { headers })))
    if (events.push(event) === count) break;
  return events;
}

/** Stores users and calls through a gateway, and gives the tokens and ids that a client would keep. */
async function store(gateway: string, key: string) {
  const send = async (path: string, options: Ask = {}) =>
    (
      await ask(gateway, `/api/v1/${path}`, {
        ...options,
        headers: { ...bearer(key), ...options.headers },
      })
    ).json;
  const [{ id: resumeToken }] = await firstEvents(gateway, key, "", 1);
  const zoe = { username: "Zoë", email: "zoe+x@example.com", full_name: 'Z "S" 😀' };
  await send("users", { body: zoe, headers: { "idempotency-key": "once" } });
  for (const name of ["b", "c", "d"])
    await send("users", { body: { username: name, email: `${name}@x` } });
  await send("users/usr_2", { method: "PATCH", body: { full_name: "Bee" } });
  await send("users/usr_4", { method: "DELETE" });
  const { call_id } = await send("calls", { body: { url: `${target.url}/a` } });
  await send("calls", { body: { url: `${target.url}/b` } });
  await eventually(async () => (await send("calls")).calls.length === 2);
  return {
    zoe,
    resumeToken,
    callId: call_id,
    usersToken: (await send("users?page_size=1&query=x")).next_page_token,
    callsToken: (await send("calls?page_size=1&status_code=200")).next_page_token,
  };
}

/** Requests that change nothing, with all that a client sees of their replies. */
async function replies(gateway: string, keys: { all: string; reader: string }, kept) {
  const json = { "content-type": "application/json" };
  const requests: [string, Ask?][] = [
    ["/api/v1/users"],
    ["/api/v1/users/?pageSize=1"],
    [`/api/v1/users?page_size=1&query=x&page_token=${kept.usersToken}`],
    [`/api/v1/users?page_token=${kept.usersToken}`],
    ["/api/v1/users?username=ZO%C3%8B&page_size=x&unknown=1"],
    ["/api/v1/users?email=a&Email=b"],
    ["/api/v1/users/usr_1"],
    ["/api/v1/users/usr_2", { headers: { "if-none-match": '"2.2"' } }],
    ["/api/v1/users/usr_4"],
    ["/api/v1/users/%zz:x"],
    ["/api/v1/users/batch?ids=usr_3,%20usr_4,,usr_1"],
    ["/api/v1/users/events?resume_token=x"],
    ["/api/v1/users", { body: kept.zoe, headers: { "idempotency-key": "once" } }],
    [
      "/api/v1/users",
      { body: { ...kept.zoe, email: "o@x" }, headers: { "idempotency-key": "once" } },
    ],
    ["/api/v1/users", { body: { username: "ZOË", email: "other@x" } }],
    ["/api/v1/users", { body: { id: 7, etag: [], nickname: "", username: 1, request_id: "r" } }],
    ["/api/v1/users", { body: "" }],
    ["/api/v1/users", { body: "[]" }],
    ["/api/v1/users", { body: {} }],
    ["/api/v1/users", { body: {}, headers: bearer(keys.reader) }],
    ["/api/v1/users", { method: "DELETE" }],
    ["/api/v1/users/usr_2", { method: "PUT", body: { full_name: "", etag: "0.1" } }],
    ["/api/v1/users/usr_2", { method: "PATCH", body: { email: null } }],
    ["/api/v1/users/usr_2", { method: "PATCH", body: { update_mask: "email" } }],
    ["/api/v1/users/usr_2", { method: "DELETE", headers: { "if-match": '"2.1"' } }],
    ["/api/v1/calls?status_code=200"],
    [`/api/v1/calls?page_size=1&status_code=200&page_token=${kept.callsToken}`],
    ["/api/v1/calls?failed=maybe"],
    ["/api/v1/calls?since=yesterday"],
    ["/api/v1/calls", { headers: bearer(keys.reader) }],
    [`/api/v1/calls/${kept.callId}`],
    ["/api/v1/calls/none"],
    ["/api/v1/calls", { body: { url: "ftp://x" } }],
    ["/api/v1/calls", { body: { url: `${target.url.replace("127.0.0.1", "127.0.0.2")}/refused` } }],
    ["/api/v1/calls", { body: { url: "http://127.0.0.1:1/" } }],
    ["/api/v1/nothing"],
    ["/user.v1.UserService/GetUser", { body: { id: "usr_1" }, headers: json }],
    ["/user.v1.UserService/DeleteUser", { body: { id: "usr_1", etag: "1.9" }, headers: json }],
    ["/rpc/caller.v1.CallerService/GetCall", { body: { id: kept.callId }, headers: json }],
  ];
  const seen = [];
  for (const [path, options] of requests) {
    const headers = { ...bearer(keys.all), "x-request-id": "r", ...options?.headers };
    const reply = await ask(gateway, path, { ...options, headers });
    const { date: _, "ratelimit-remaining": __, "ratelimit-reset": ___, ...shown } = reply.headers;
    const { status, text } = reply;
    if (status < 400) seen.push({ path, status, headers: shown, text });
    else {
      // An error may gain fields. Every other reply must stay the same, byte for byte.
      const { "content-length": ____, ...others } = shown;
      seen.push({ path, status, headers: others, json: JSON.parse(text) });
    }
  }
  // A checkpoint, four creates, an update and a delete.
  return [...seen, await firstEvents(gateway, keys.reader, kept.resumeToken, 7)];
}

describe.each(VERSIONS)("version %s", (version) => {
  let released: string;
  beforeAll(async () => {
    released = await buildReleased(version);
  });

  test("what the release stored in its data folder gives the same replies, and its backlog is stored", async () => {
    const dataDir = testFolder();
    const env = { CALLER_ALLOW_CIDRS: "127.0.0.1/32" };
    const before = await startUp({ dataDir, env, command: [process.execPath, released, "up"] });
    const keys = {
      all: readFileSync(join(dataDir, "api-key"), "utf8").trim(),
      reader: await makeKey(released, { DATA_DIR: dataDir }, "reader", "--scopes", "users:read"),
    };
    const kept = await store(before.gateway, keys.all);
    const expected = await replies(before.gateway, keys, kept);
    expect(new Set(expected.map(({ status }) => status))).toEqual(
      new Set([200, 201, 304, 400, 403, 404, 405, 409, 412, 502, undefined]),
    );
    await before.signalGroup("SIGTERM");

    const DATABASE_URL = `postgres://nobody@127.0.0.1:${await freePort()}/away`;
    const cutOff = await startService(released, "caller", {
      ...env,
      DATA_DIR: dataDir,
      DATABASE_URL,
    });
    const backlog = [];
    while (backlog.length < 25)
      backlog.unshift(
        (await ask(cutOff.url, "/api/v1/calls", { body: { url: `${target.url}/late` } })).json,
      );
    await cutOff.kill();

    const after = await startUp({ dataDir, env });
    await expect
      .poll(async () => (await ask(after.caller, "/api/v1/calls?status_code=418")).json.calls)
      .toMatchObject(backlog);
    expect(await replies(after.gateway, keys, kept)).toMatchObject(expected);
  });

  test("either gateway gives the same replies before either version of the services", async () => {
    const database = await createTestDatabase();
    onTestFinished(database.drop);
    const env = {
      DATABASE_URL: database.url,
      CALLER_ALLOW_CIDRS: "127.0.0.1/32",
      INTERNAL_CIDRS: "127.0.0.1/32",
    };
    async function services(cli: string) {
      const user = await startService(cli, "user", env);
      const caller = await startService(cli, "caller", { ...env, DATA_DIR: testFolder() });
      await eventually(async () => (await fetch(`${caller.url}/healthz`)).ok);
      return { USER_SERVICE_URL: user.url, CALLER_SERVICE_URL: caller.url };
    }
    const gateway = async (cli: string, urls: object) =>
      (await startService(cli, "gateway", { ...env, ...urls })).url;

    const old = await services(released);
    const allOld = await gateway(released, old);
    const keys = {
      // The released gateway must accept a key that the new command has made, and the reverse.
      all: await makeKey(CLI, env, "all"),
      reader: await makeKey(released, env, "reader", "--scopes", "users:read"),
    };
    const kept = await store(allOld, keys.all);
    const expected = await replies(allOld, keys, kept);

    const current = await services(CLI);
    const gateways = [
      await gateway(released, current),
      await gateway(CLI, old),
      await gateway(CLI, current),
      allOld,
    ];
    for (const url of gateways) expect(await replies(url, keys, kept)).toMatchObject(expected);

    // Each in turn writes, and the next one reads it. The released services also start again.
    gateways.push(await gateway(CLI, await services(released)));
    for (const [index, url] of gateways.entries()) {
      const headers = bearer(keys.all);
      const body = { username: `mixed${index}`, email: `mixed${index}@x` };
      const created = await ask(url, "/api/v1/users", { body, headers });
      const read = await ask(gateways.at(index - 1), `${created.headers.location}`, { headers });
      expect([created.status, read.json]).toEqual([201, created.json]);
    }
  });

  test("search finds the users that the release wrote before the upgrade, and writes after it", async () => {
    const database = await createTestDatabase();
    onTestFinished(database.drop);
    const env = { DATABASE_URL: database.url };
    const old = await startService(released, "user", env);
    await eventually(async () => (await fetch(`${old.url}/healthz`)).ok);
    const create = (username: string, full_name: string) =>
      ask(old.url, "/api/v1/users", { body: { username, email: `${username}@x`, full_name } });
    await create("before", "Hélène Weiß");

    await run(process.execPath, [CLI, "migrate"], { env });
    const current = await startService(CLI, "user", env);
    await eventually(async () => (await fetch(`${current.url}/healthz`)).ok);
    const find = async (search: string) =>
      (await ask(current.url, `/api/v1/users?${new URLSearchParams({ search })}`)).json.users.map(
        ({ username }) => username,
      );
    expect(await find("weiss helene")).toEqual(["before"]);

    await create("after", "Seán O’Brien 山田");
    await ask(old.url, "/api/v1/users/usr_1", { method: "PATCH", body: { full_name: "Zoë Xu" } });
    expect(await find("obrien sean 田")).toEqual(["after"]);
    expect([await find("xu zoe"), await find("helene")]).toEqual([["before"], []]);
  });

  test("openapi.json keeps all that the release had, words and examples aside", () => {
    const read = (file: string) =>
      JSON.parse(readFileSync(file, "utf8"), (key, value) => {
        if (key === "description" || key === "example") return undefined;
        const isParameters = key === "parameters";
        return isParameters ? Object.fromEntries(value.map((one) => [one.name, one])) : value;
      });
    const expected = read(join(releasedFolder(version), "openapi.json"));
    // An error is only ever a reply, so a client is not harmed if it promises more fields.
    const error = expected.components.schemas.Error;
    error.required = expect.arrayContaining(error.required);
    expect(read("openapi.json")).toMatchObject(expected);
  });
});

test("the files that 0.2 exported import unchanged", async () => {
  const released = await buildReleased("0.2");
  const cliOn = async (cli: string) => {
    const database = await createTestDatabase();
    onTestFinished(database.drop);
    const env = { DATABASE_URL: database.url };
    return async (...args: string[]) =>
      (await run(process.execPath, [cli, "users", ...args], { env })).stdout;
  };
  const file = join(testFolder(), "users");
  const texts = ["'t Hart", "'quoted'", "=1+1", "'=1", "-", '27"', '"a", b@x; c', "007", "Zoë"];
  const users = texts.map((text) => ({ username: text, email: `${text}@x`, full_name: text }));
  writeFileSync(file, JSON.stringify(users));
  const old = await cliOn(released);
  expect(await old("import", file)).toMatch(/^imported 9,/);

  const expected = await old("export", "--format", "jsonl");
  for (const format of ["csv", "jsonl"]) {
    writeFileSync(file, await old("export", "--format", format));
    const current = await cliOn(CLI);
    await current("import", file, "--keep-ids");
    expect(await current("export", "--format", "jsonl")).toBe(expected);
  }
});
