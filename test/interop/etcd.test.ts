import { cpSync, rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterAll, beforeAll, describe, expect, test } from "vitest";
import { errorCodes } from "../../src/kit/core/errors.js";
import { CHECKOUT, run, shellEnv, start } from "../support/commands.js";
import { createTestDatabase, type TestDatabase } from "../support/database.js";
import { ask, eventsOf } from "../support/http.js";
import { freePort, scratchFolder } from "../support/process.js";
import { createKey, startApp, untilHealthy } from "../support/services.js";
import { findTool } from "../support/tools.js";
import { eventually } from "../support/wait.js";

// Debian's etcd-server, golang-etcd-server-dev and golang-github-gogo-protobuf-dev, under one root.
const etcd = findTool("etcd");
const PROTOS = ["etcdserver/etcdserverpb/rpc", "mvcc/mvccpb/kv", "auth/authpb/auth"];

const base64 = (text: string) => Buffer.from(text).toString("base64");

/** Builds a descriptor set from etcd's own protos, unchanged. */
async function buildSet(folder: string) {
  const sources = join(dirname(etcd), "../share/gocode/src");
  const copy = (from: string, to: string) => cpSync(from, join(folder, to), { recursive: true });
  for (const name of PROTOS) copy(`${sources}/go.etcd.io/etcd/${name}.proto`, `etcd/${name}.proto`);
  copy(`${sources}/github.com/gogo/protobuf/gogoproto/gogo.proto`, "gogoproto/gogo.proto");
  copy(join(CHECKOUT, "proto/google/api"), "google/api");
  const file = join(folder, "etcd.binpb");
  await run(join(CHECKOUT, "node_modules/.bin/buf"), ["build", folder, "-o", file]);
  return file;
}

async function startEtcd(dataDir: string) {
  const [url, peer] = [await freePort(), await freePort()].map(
    (port) => `http://127.0.0.1:${port}`,
  );
  const flags = {
    "data-dir": dataDir,
    "listen-client-urls": url,
    "advertise-client-urls": url,
    "listen-peer-urls": peer,
    "initial-advertise-peer-urls": peer,
    "initial-cluster": `default=${peer}`,
    "bcrypt-cost": 4,
    logger: "zap",
    "log-level": "fatal",
  };
  const args = Object.entries(flags).map(([name, value]) => `--${name}=${value}`);
  return { url, ...start(etcd, args, { env: { PATH: shellEnv.PATH } }) };
}

/** Drops what may differ: the ids of the two servers, and the zero values that etcd's gateway omits. */
function comparable(json: unknown) {
  return JSON.parse(JSON.stringify(json), (key, value) => {
    const isZero = [null, "", "0", false, "PUT"].includes(value) || value.length === 0;
    return isZero || ["cluster_id", "member_id", "raft_term"].includes(key) ? undefined : value;
  });
}

// Two etcd servers get the same requests: one through our gateway, and one through its own.
describe.skipIf(etcd === undefined)("etcd behind the gateway", () => {
  let scratch: string;
  let database: TestDatabase;
  let servers: Awaited<ReturnType<typeof startEtcd>>[] = [];
  let gateway: Awaited<ReturnType<typeof startApp>>;
  let auth: Record<string, string>;

  const askBoth = (path: string, body: object, tokens?: string[]) =>
    Promise.all([
      ask(gateway.url, path, {
        body,
        headers: { ...auth, ...(tokens && { "x-etcd-token": tokens[0] }) },
      }),
      ask(servers[1].url, path, { body, headers: tokens && { authorization: tokens[1] } }),
    ]);

  async function same(path: string, body: object, tokens?: string[]) {
    const [ours, theirs] = await askBoth(path, body, tokens);
    expect([ours.status, theirs.status], ours.text).toEqual([200, 200]);
    expect(comparable(ours.json)).toEqual(comparable(theirs.json));
    return ours.json;
  }

  async function sameError(path: string, body: object, tokens?: string[]) {
    const [ours, theirs] = await askBoth(path, body, tokens);
    const number = errorCodes.indexOf(ours.json.code) + 1;
    expect([number, ours.json.message]).toEqual([theirs.json.code, theirs.json.message]);
    return [ours.status, theirs.status];
  }

  beforeAll(async () => {
    scratch = scratchFolder();
    const file = await buildSet(join(scratch, "proto"));
    servers = [await startEtcd(join(scratch, "ours")), await startEtcd(join(scratch, "theirs"))];
    database = await createTestDatabase();
    auth = { authorization: `Bearer ${await createKey(database.url)}` };
    for (const { url } of servers) await eventually(async () => (await fetch(`${url}/health`)).ok);
    gateway = await startApp("gateway", {
      DATABASE_URL: database.url,
      BACKEND_URLS: `${file}=${servers[0].url}`,
      FORWARD_HEADERS: "x-etcd-token=authorization",
    });
    await untilHealthy(gateway);
  });

  afterAll(async () => {
    await gateway?.stop();
    await Promise.all(servers.map((server) => server.stop("SIGKILL")));
    await database?.drop();
    rmSync(scratch, { recursive: true });
  });

  test("has all of its services, and all routes but one that its proto declares twice", () => {
    const lines = gateway.logs.filter(({ msg }) => /^(back end|route) /.test(msg));
    expect(lines).toMatchObject([
      { msg: "route skipped", cause: expect.stringMatching(/HashKV collides with .*\/Hash at/) },
      { msg: "back end served", routes: 41, services: { length: 6 } },
    ]);
  });

  test("puts, ranges and deletes", async () => {
    for (const [key, value] of ["a1", "b2", "a3"])
      await same("/v3/kv/put", { key: base64(key), value: base64(value), prev_kv: true });
    const all = { key: base64("a"), range_end: base64("z") };
    const { kvs } = await same("/v3/kv/range", { ...all, sort_order: "DESCEND" });
    expect(kvs.map(({ value }) => value)).toEqual([base64("2"), base64("3")]);
    expect((await same("/v3/kv/range", { ...all, limit: 1, revision: "3" })).more).toBe(true);
    expect((await same("/v3/kv/deleterange", { key: base64("b") })).deleted).toBe("1");
  });

  test("runs a transaction down either branch", async () => {
    const key = base64("lock");
    const transaction = {
      compare: [{ key, target: "CREATE", result: "EQUAL", createRevision: "0" }],
      success: [{ requestPut: { key, value: base64("mine") } }],
      failure: [{ request_range: { key } }],
    };
    expect((await same("/v3/kv/txn", transaction)).succeeded).toBe(true);
    const { responses } = await same("/v3/kv/txn", transaction);
    expect(responses[0].response_range.kvs[0].value).toBe(base64("mine"));
  });

  test("streams a watch, and takes several messages in one request", async () => {
    const key = base64("watched");
    const stopping = new AbortController();
    const post = (url: string, body: string, headers = {}) =>
      fetch(url, { method: "POST", body, headers, signal: stopping.signal });
    async function* resultsOf(response: Response) {
      let pending = "";
      for await (const text of response.body.pipeThrough(new TextDecoderStream())) {
        const lines = (pending + text).split("\n");
        pending = lines.pop();
        for (const line of lines) yield JSON.parse(line).result;
      }
    }
    const body = JSON.stringify({ create_request: { key, prev_kv: true } });
    const ours = eventsOf(await post(`${gateway.url}/v3/watch`, body, auth));
    const theirs = resultsOf(await post(`${servers[1].url}/v3/watch`, body));
    async function next() {
      const { data } = (await ours.next()).value;
      expect(comparable(data)).toEqual(comparable((await theirs.next()).value));
      return data;
    }
    expect((await next()).created).toBe(true);
    await same("/v3/kv/put", { key, value: base64("1") });
    expect((await next()).events).toMatchObject([{ type: "PUT", kv: { key } }]);
    await same("/v3/kv/deleterange", { key });
    expect((await next()).events).toMatchObject([
      { type: "DELETE", prev_kv: { value: base64("1") } },
    ]);

    for (const ID of [7, 8]) await same("/v3/lease/grant", { ID, TTL: 600 });
    const renewals = await post(`${gateway.url}/v3/lease/keepalive`, '{"ID":7}\n{"ID":8}\n', auth);
    const ids = [];
    for await (const { data } of eventsOf(renewals)) ids.push(data.ID);
    expect(ids).toEqual(["7", "8"]);
    stopping.abort();
  });

  test("gives etcd's errors", async () => {
    expect(await sameError("/v3/kv/put", {})).toEqual([400, 400]);
    expect(await sameError("/v3/kv/range", { key: "YQ==", revision: 9999 })).toEqual([400, 400]);
    expect(await sameError("/v3/lease/revoke", { ID: 404 })).toEqual([404, 404]);
  });

  test("logs in to etcd through a forwarded header", async () => {
    const root = { name: "root", password: "a password" };
    await same("/v3/auth/user/add", root);
    await same("/v3/auth/role/add", { name: "root" });
    await same("/v3/auth/user/grant", { user: "root", role: "root" });
    await same("/v3/auth/enable", {});
    const put = { key: base64("secret"), value: base64("1") };
    expect(await sameError("/v3/kv/put", put)).toEqual([400, 400]);
    expect(await sameError("/v3/kv/put", put, ["wrong.1", "wrong.1"])).toEqual([401, 401]);

    const tokens = (await askBoth("/v3/auth/authenticate", root)).map(({ json }) => json.token);
    await same("/v3/kv/put", put, tokens);
    expect((await same("/v3/kv/range", { key: put.key }, tokens)).count).toBe("1");
  });
});
