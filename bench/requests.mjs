// What is sent, and what counts as a right answer. In a path, body or expectation, "{n}" stands
// for a number: a random one up to `range`, or else the next of a count. An RPC's body is the text
// of its field 1. Each `sample` makes one request with an ordinary client and compares the reply.
import assert from "node:assert/strict";
import { randomBytes, randomInt } from "node:crypto";
import { createClient } from "@connectrpc/connect";
import {
  createConnectTransport,
  createGrpcTransport,
  Http2SessionManager,
} from "@connectrpc/connect-node";
import { seededUser } from "./data.mjs";
import { times } from "./stats.mjs";

// Loaded late, so that a missing build is reported in words.
const built = (path) => import(`../dist/${path}.js`);

const PAGE_SIZE = 50;
export const headersOf = {
  grpc: { "content-type": "application/grpc", te: "trailers" },
  connect: { "content-type": "application/proto", "connect-protocol-version": "1" },
  rest: { "content-type": "application/json" },
};

export async function fetchJson(side, path, status, body) {
  const init = { method: body ? "POST" : "GET", headers: side.headers, body };
  const response = await fetch(side.servers[0].url + path, init);
  const reply = await response.json();
  assert.equal(response.status, status, JSON.stringify(reply));
  return reply;
}

export async function withClient(side, protocol, service, work) {
  const baseUrl = side.servers[0].url;
  const sessionManager = new Http2SessionManager(baseUrl);
  const create = protocol === "grpc" ? createGrpcTransport : createConnectTransport;
  try {
    return await work(createClient(service, create({ baseUrl, sessionManager, httpVersion: "2" })));
  } finally {
    sessionManager.abort();
  }
}

export const restGet = (side) => ({
  protocol: "rest",
  path: "/api/v1/users/usr_{n}",
  range: side.size,
  expect: seededUser(side.fixedUser ?? "{n}").email,
  async sample() {
    const n = randomInt(side.size) + 1;
    const user = await fetchJson(side, `/api/v1/users/usr_${n}`, 200);
    // grpc-gateway writes 64-bit numbers as strings.
    const dates = { created_at: Number(user.created_at), updated_at: Number(user.updated_at) };
    assert.deepEqual({ ...user, ...dates }, seededUser(side.fixedUser ?? n));
  },
});

export const rpcGet = (protocol) => (side) => ({
  protocol,
  path: "/user.v1.UserService/GetUser",
  headers: headersOf[protocol],
  body: "usr_{n}",
  range: side.size,
  expect: seededUser(side.fixedUser ?? "{n}").email,
  async sample() {
    const n = randomInt(side.size) + 1;
    const { UserService } = await built("gen/user/v1/user_pb");
    const { user } = await withClient(side, protocol, UserService, (client) =>
      client.getUser({ id: `usr_${n}` }),
    );
    const { id, username, email, etag, fullName: full_name } = user;
    const dates = { created_at: Number(user.createdAt), updated_at: Number(user.updatedAt) };
    const wanted = seededUser(side.fixedUser ?? n);
    assert.deepEqual({ id, username, email, full_name, ...dates, etag }, wanted);
  },
});

export async function list(side) {
  const { encodeToken } = await built("kit/core/paging");
  const tokenAfter = (n) =>
    side.owner === "go" ? `usr_${n}` : encodeToken('["users",{}]', `${n}`);
  const pathOf = (n) => `/api/v1/users?page_size=${PAGE_SIZE}&page_token=${tokenAfter(n)}`;
  const range = side.size - PAGE_SIZE - 1;
  return {
    protocol: "rest",
    pathOf,
    range,
    leastBytes: PAGE_SIZE * JSON.stringify(seededUser(1)).length,
    async sample() {
      const after = randomInt(range) + 1;
      assert.deepEqual(await fetchJson(side, pathOf(after), 200), {
        users: times(PAGE_SIZE, (index) => seededUser(after + 1 + index)),
        next_page_token: tokenAfter(after + PAGE_SIZE),
      });
    },
  };
}

export function create(side) {
  const name = `new${randomBytes(4).toString("hex")}n{n}`;
  const given = { username: name, email: `${name}@example.com`, full_name: "New Person {n}" };
  return {
    protocol: "rest",
    path: "/api/v1/users",
    headers: headersOf.rest,
    body: JSON.stringify(given),
    expect: given.email,
    rows: "users",
    // The product moves each user's event on to its feed within seconds.
    backlog: side.owner !== "go" ? "user_outbox" : undefined,
    async sample() {
      const body = JSON.stringify(given).replaceAll("{n}", "0");
      const user = await fetchJson(side, "/api/v1/users", 201, body);
      assert.deepEqual(user, { ...user, ...JSON.parse(body) });
      assert.deepEqual(await fetchJson(side, `/api/v1/users/${user.id}`, 200), user);
    },
  };
}

export function call(side, { sink }) {
  const url = `${sink.url}/target`;
  return {
    protocol: "grpc",
    path: "/caller.v1.CallerService/CallExternal",
    headers: headersOf.grpc,
    body: url,
    // Field 2, body_length, is 2.
    expect: "\x10\x02",
    leastBytes: 10,
    rows: `call_logs WHERE url = '${url}' AND status_code = 200 AND body_length = 2`,
    async sample() {
      const { CallerService } = await built("gen/caller/v1/caller_pb");
      const reply = await withClient(side, "grpc", CallerService, (client) =>
        client.callExternal({ url }),
      );
      assert.deepEqual([reply.statusCode, reply.bodyLength], [200, 2]);
    },
  };
}

export const restCall = (_side, { sink }) => ({
  protocol: "rest",
  path: "/api/v1/calls",
  headers: headersOf.rest,
  body: JSON.stringify({ url: `${sink.url}/target` }),
  expect: '"status_code":200',
});
